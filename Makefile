# Every target sets up what it needs in .venv. It takes Python 3.11 or later.
PYTHON ?= python3
BIN := .venv/bin
KERNEL := $(wildcard dpsketch_beam/hashing/kernel/*)

# The estimators use tiny matrices, on which BLAS threads only spin.
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test lint audit bench bench-flink fuzz stream
.PHONY: test-browser test-engines test-long test-packaging test-sanitizers

demo: .venv/has-demo
	$(BIN)/dpsketch demo

test: .venv/has-test
	$(BIN)/pytest -n auto

lint: .venv/has-lint .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	PYTHON=$(PYTHON) proto/generate --check

audit: .venv/has-test
	$(BIN)/python -m audit $(ARGS)

bench: .venv/has-bench
	$(BIN)/python -m benchmarks $(ARGS)

bench-flink: .venv/has-kafka .venv/has-bench
	$(BIN)/python -m engines install flink spark kafka
	$(BIN)/python -m engines run $(BIN)/python -m benchmarks flink kafka report_on_engines

fuzz: .venv/has-fuzz
	PYTHON=$(BIN)/python fuzz/run $(ARGS)

stream: .venv/has-kafka .venv/has-demo
	$(BIN)/python -m engines stream $(ARGS)

test-browser: .venv/has-browser .venv/has-test
	$(BIN)/pytest -m browser tests/dashboard

test-engines: .venv/has-kafka .venv/has-test
	$(BIN)/python -m engines install
	$(BIN)/python -m engines run $(BIN)/python -m pytest -m engine tests/engines $(ARGS)

test-long: .venv/has-test
	$(BIN)/pytest -n auto -m long

test-packaging: .venv/has-test
	$(BIN)/pytest -m packaging tests/packaging

test-sanitizers: .venv/has-test
	PYTHON=$(BIN)/python fuzz/sanitize-kernel

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml setup.py $(KERNEL) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@
