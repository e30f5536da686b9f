# Each target makes the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Compiling every module on installing takes minutes. Python compiles the few that are used.
unexport PYTHONDONTWRITEBYTECODE
# Takes an environment and what to put in it. Give the path of uv as UV, and it is much quicker.
# pip takes over if uv fails, as it may behind a mirror that only pip's settings name.
install = $(if $(UV),$(UV) pip install --quiet --python $(1)/bin/python $(2) ||) \
	$(1)/bin/python -m pip install --quiet --no-compile $(2)

.PHONY: demo test test-slow test-oldest test-newer lint docs benchmarks

demo: $(VENV)/.has-core
	$(BIN)/bayesemu demo

# Two workers fill two cores, so the libraries' own threads would only spin. `test-newer` has threads.
TESTS := OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest tests -n 2 --dist loadgroup --core-each

test: $(VENV)/.has-test
	$(TESTS) -m "not slow" --durations=15

test-slow: $(VENV)/.has-test
	$(TESTS) -m slow --durations=40

test-oldest: .venv-oldest/.has-oldest
	.venv-oldest/bin/python -m pytest -m "not slow" tests/data tests/cli

# The tests that lean most on JAX and ArviZ, and a fit of each model. Give a PYTHON of 3.12 or later.
test-newer: .venv-newer/.has-newer
	.venv-newer/bin/python -m pytest \
		-k "not slow or have_skill and map or priors_are_saved or arviz and (series-gp or field-pca)" \
		tests/compilation tests/inference tests/posterior tests/report tests/cli tests/data/test_netcdf.py \
		tests/data/test_tables.py tests/emulator/test_storage.py \
		tests/analysis/test_calibration.py::test_a_linear_simulator_has_its_closed_form \
		tests/test_contract.py::test_predictions_have_skill \
		tests/test_contract.py::test_arviz_reads_the_chains

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.has-docs
	rm -rf build/manual && mkdir -p build/manual
	tar -c README.md CHANGELOG.md docs models/*/README.md notebooks/*.ipynb | tar -x -C build/manual
	$(BIN)/mkdocs build --strict

benchmarks: $(VENV)/.has-benchmarks
	$(BIN)/python -m benchmarks

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-core: pyproject.toml | $(BIN)/python
	$(call install,$(VENV),--editable .)
	touch $@

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(call install,$(VENV),--editable ".[$*]")
	touch $@

.venv-oldest/.has-oldest: pyproject.toml
	$(PYTHON) -m venv .venv-oldest
	$(PYTHON) tests/oldest.py > .venv-oldest/bounds.txt
	$(call install,.venv-oldest,--constraint .venv-oldest/bounds.txt --editable ".[test]")
	touch $@

.venv-newer/.has-newer: pyproject.toml
	$(PYTHON) -m venv .venv-newer
	$(call install,.venv-newer,--editable ".[test]")
	touch $@
