# Each target works alone: it needs only Python 3.11 or later, and makes its own environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-fast test-quick lint bench

demo: $(VENV)/.installed
	$(BIN)/distsim run jobs/ar1_nested.toml --address local --out results
	@echo "The Parquet files are in $(CURDIR)/results: estimates/, runs/, trace/ and observations/."

# Hundreds of tests start a Python, which may be set not to cache its bytecode.
# In the order of their names, the long files of the cluster come early, and both workers end together.
test: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q distsim
	PATH="$(abspath $(BIN)):$$PATH" tests/offline $(BIN)/python -m pytest -q -n 2 --dist loadfile --no-loadscope-reorder $(ARGS)

# What needs no cluster, browser or long simulation. It takes under two minutes.
test-fast: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q distsim
	PATH="$(abspath $(BIN)):$$PATH" tests/offline $(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow" $(ARGS)

# What depends most on the version of Python: bytecode, pickles, stored runs, seeds and signals.
QUICK := tests/snapshot/test_fingerprint.py tests/store/test_formats.py tests/test_released.py tests/test_pickles.py \
	tests/test_platforms.py tests/engine/test_shared_state.py tests/models/test_seeding.py \
	tests/compare/sweep/test_cells.py tests/experiments/test_method_assumptions.py

test-quick: $(VENV)/.installed-quick
	$(BIN)/python -m compileall -q distsim
	PATH="$(abspath $(BIN)):$$PATH" tests/offline $(BIN)/python -m pytest -q -n 2 --dist loadfile $(QUICK)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.installed-dev
	$(BIN)/python -m benchmarks.speed $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[examples]"
	@touch $@

$(VENV)/.installed-quick: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[examples]" hypothesis pytest pytest-timeout pytest-xdist
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	@touch $@ $(VENV)/.installed
