# Needs Python 3.11 or later. Everything else is installed into .venv on first use.
PYTHON ?= python3
PORT ?= 9092
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint bench kafka clean

demo: .venv/product
	$(BIN)/skyledger demo

test: .venv/tests
	$(BIN)/pytest

lint: .venv/tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/benchmarks
	$(BIN)/python -m benchmarks

kafka: .venv/tests
	exec $(BIN)/python -m tests.servers.kafka --port $(PORT)

clean:
	rm -rf .venv

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/product: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable .
	touch $@

.venv/tests: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --editable '.[test,references]'
	touch $@ .venv/product

.venv/benchmarks: .venv/tests
	$(INSTALL) --editable '.[test,references,bench]'
	touch $@
