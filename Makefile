PYTHON ?= python3
KAFKA_PORT ?= 9092
BIN := .venv/bin
# Most tests wait on Kafka, so more run at once than there are cores, and each keeps to one.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --dist loadgroup
NODES := tests/connectors/kafka/test_cluster.py
# pip compiles nothing, so Python must be free to keep what it compiles at the first import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint kafka long faults validate installs bench

demo: .venv/base
	$(BIN)/streaming-ci demo

test: .venv/dev
	$(PYTEST) -n 8 -m "not long"

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy streaming_ci connectors

# A one-node Apache Kafka in the foreground, with a throwaway data folder.
kafka:
	$(PYTHON) -m tests.broker $(KAFKA_PORT)

# A short pass of what `test` leaves out, but for the simulations.
long: .venv/dev
	$(PYTEST) -n 3 -m long --ignore tests/statistics --timeout 900

# The Kafka tests at full size. The three nodes are timed, so they have the machine to themselves.
faults: .venv/dev
	$(PYTEST) -n 4 tests/connectors/kafka --ignore $(NODES) --full --timeout 3600
	$(PYTEST) $(NODES) --full --timeout 3600

# The statistical tests at full size.
validate: .venv/dev
	$(BIN)/pytest tests/statistics --full --timeout 3600 -s

# The wheel, the sdist and a git address, each in a clean environment.
installs: .venv/dev
	$(BIN)/pytest tests/test_install.py --full --timeout 3600

bench: .venv/dev
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/base: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile -e '.[dev]'
	$(BIN)/pytest --collect-only > /dev/null || true  # compiles once what each test process imports
	touch $@ .venv/base
