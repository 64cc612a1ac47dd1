PYTHON ?= python3
HOME_ASSISTANT_PYTHON ?= python3.13
PORT ?= 9092
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt
PYTEST := $(BIN)/pytest --dist loadfile --no-loadscope-reorder
# Numba notices a change to a kernel's own file, but not to the kernels that it calls.
KERNELS := $(shell grep -rl --include='*.py' -e '^@kernel' -e '^@leaf' -e '^@compiled_' settlement)

.PHONY: demo demo-kafka broker test test-services test-all soak lint schemas bench

demo: .venv/current
	$(BIN)/wattpool demo

demo-kafka: .venv/compiled
	deploy/demo-kafka.sh

broker:
	deploy/broker/run.sh $(PORT)

test: .venv/installed .venv/compiled
	$(PYTEST) --numprocesses 2 -m 'not soak and not services'

# More processes than cores, since these mostly wait.
test-services: .venv/installed .venv/compiled
	$(PYTEST) --numprocesses 3 -m 'not soak and services'

test-all: test test-services

soak: .venv/installed .venv/compiled .cache/home-assistant/installed
	$(BIN)/pytest -m soak

bench: .venv/installed .venv/compiled
	$(BIN)/python -m benchmarks

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

schemas: .venv/installed
	$(BIN)/python -m streams.schemas schemas
	$(BIN)/python -m tests.release.surface

.venv/product: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(INSTALL) --no-compile -e .
	@touch $@

# Tests start hundreds of processes. Where Python may not write bytecode, each would compile anew.
.venv/installed: .venv/product
	$(INSTALL) --no-compile -e '.[test,lint]'
	-@$(BIN)/python -m compileall -qq -j 0 .venv/lib settlement streams wattpool
	@touch $@

.venv/current: .venv/product $(KERNELS)
	@find settlement -name '*.nb[ic]' -delete
	@touch $@

.venv/compiled: .venv/current
	@echo "Compiling the kernels, which takes about a minute"
	@$(BIN)/python -c 'from settlement.warming import warm_up; warm_up()'
	@touch $@

# Home Assistant pins its own dependencies, and needs a newer Python than wattpool does.
.cache/home-assistant/installed: tests/live/home-assistant.txt
	$(HOME_ASSISTANT_PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check -r $<
	@touch $@
