import pytest

from harness.processes import http_get
from streams.errors import InputError
from streams.monitoring import health
from streams.monitoring.metrics import serve_metrics


@pytest.fixture(scope="module")
def port():
    return serve_metrics("127.0.0.1", 0)


def test_the_probes_follow_a_process_through_its_life(port, monkeypatch):
    monkeypatch.setattr(health, "_last_beat", None)
    monkeypatch.setattr(health, "_ready", False)

    def probes(at):
        monkeypatch.setattr(health, "monotonic", lambda: at)
        return [http_get(f"http://127.0.0.1:{port}/{path}")[0] for path in ("healthz", "readyz")]

    assert probes(at=1000) == [200, 503]
    health.beat()
    health.set_ready(True)
    assert probes(at=1059) == [200, 200]
    assert "\nwattpool_ready 1.0\n" in http_get(f"http://127.0.0.1:{port}/metrics")[1]
    assert probes(at=1061) == [503, 503]
    health.beat()
    health.set_ready(False)
    assert probes(at=1062) == [200, 503]


def test_a_mistyped_probe_fails(port):
    assert http_get(f"http://127.0.0.1:{port}/health")[0] == 404


def test_a_port_in_use_is_explained(port):
    with pytest.raises(InputError, match=f"port {port} on .* is in use"):
        serve_metrics("127.0.0.1", port)
