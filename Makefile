# Needs Python 3.11 or later. Everything else is installed into .venv on first use.
PYTHON ?= python3
PORT ?= 9092
# One more than two cores, since the service's tests mostly wait.
JOBS ?= 3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: demo test lint bench kernels kafka clean

demo: .venv/product
	$(BIN)/skyledger demo

test: .venv/tests
	$(BIN)/python -m skyledger.precompiling & $(BIN)/python -m skyledger.precompiling 0.5; wait
	$(BIN)/pytest --numprocesses $(JOBS) --dist loadfile --no-loadscope-reorder

lint: .venv/tests
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/benchmarks
	$(BIN)/python -m benchmarks

kernels: .venv/tests
	$(BIN)/python -m tests.kernel_list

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
