# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-oldest lint docs benchmarks

demo: $(VENV)/.has-core
	$(BIN)/bayesemu demo

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n 2 --dist loadgroup -m "not slow"

# Two workers fill two cores, so the libraries' own threads would only spin.
test-slow: $(VENV)/.has-test
	OPENBLAS_NUM_THREADS=1 PJRT_NPROC=1 $(BIN)/python -m pytest -n 2 --dist loadgroup -m slow

test-oldest: .venv-oldest/.has-oldest
	.venv-oldest/bin/python -m pytest -n 2 -m "not slow" tests/data tests/cli

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	rm -rf build/manual && mkdir -p build/manual
	tar -c README.md docs models/*/README.md notebooks/*.ipynb | tar -x -C build/manual
	$(BIN)/mkdocs build --strict

benchmarks: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

.venv-oldest/.has-oldest: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tests/oldest.py > .venv-oldest/bounds.txt
	.venv-oldest/bin/python -m pip install --quiet --constraint .venv-oldest/bounds.txt --editable ".[test]"
	touch $@
