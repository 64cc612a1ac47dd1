FROM python:3.11-slim

# A Swiss QR-bill may use only four fonts, and Liberation Sans is the free one.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends fonts-liberation \
    && rm -r /var/lib/apt/lists/*

COPY pyproject.toml constraints.txt README.md LICENSE /source/
COPY settlement /source/settlement
COPY streams /source/streams
COPY wattpool /source/wattpool
RUN pip install --no-cache-dir -c /source/constraints.txt /source \
    && rm -r /source \
    && useradd --create-home --uid 10001 wattpool

USER 10001
WORKDIR /home/wattpool
ENV NUMBA_CACHE_DIR=/home/wattpool/kernels
# Otherwise every container would spend its first minute compiling.
RUN python -c "from settlement.warming import warm_up; warm_up()"

CMD ["wattpool", "--help"]
