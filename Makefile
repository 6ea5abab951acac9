PYTHON ?= python3
KAFKA_PORT ?= 9092
BIN := .venv/bin

.PHONY: demo test lint kafka faults validate installs bench

demo: .venv/base
	$(BIN)/streaming-ci demo

# The Kafka tests spend most of their time waiting, so two run at once.
test: .venv/dev
	$(BIN)/pytest -n 2 --dist loadfile

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy streaming_ci connectors

# A one-node Apache Kafka in the foreground, with a throwaway data folder.
kafka:
	$(PYTHON) -m tests.broker $(KAFKA_PORT)

# The Kafka tests at full size.
faults: .venv/dev
	$(BIN)/pytest tests/connectors/kafka --full --timeout 3600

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
	$(BIN)/python -m pip install --quiet -e .
	touch $@

.venv/dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet -e '.[dev]'
	touch $@ .venv/base
