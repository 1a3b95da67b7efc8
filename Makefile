PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

.PHONY: run test lint bench soak dev constraints clean

run: $(VENV)/.run
	$(BIN)/sinclair serve $(ARGS)

# Compile the kernels first, or each worker would. Three workers suit two cores, as many tests wait.
test: dev $(VENV)/.xapres
	$(BIN)/python docker/warm.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder $(ARGS)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: dev $(VENV)/.peers
	$(BIN)/python -m tests.benchmarks $(ARGS)

soak: dev
	$(BIN)/python -m tests.soak $(ARGS)

dev: $(VENV)/.dev

# Peers that only the benchmarks use. pyart-mch installs as "pyart", as the tests' Py-ART does.
$(VENV)/.peers: pyproject.toml | $(VENV)/.dev
	$(INSTALL) -e ".[bench]"
	$(INSTALL) --no-deps --upgrade --target $(VENV)/pyart-mch pyart-mch==2.4.1 mda-xdrlib
	@touch $@

# A peer that only the tests use. They load one of its files, which needs none of its cloud libraries.
$(VENV)/.xapres: | $(VENV)/.dev
	$(INSTALL) --no-deps --upgrade --target $(VENV)/xapres xapres==0.5.6
	@touch $@

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Sinclair needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV) || { rm -rf $(VENV); exit 1; }

$(VENV)/.run: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing Sinclair into $(VENV)"
	$(INSTALL) -e ".[all]"
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing Sinclair and its test tools into $(VENV)"
	$(INSTALL) -e ".[dev]"
	@touch $@ $(VENV)/.run

# Pin what .venv holds now, after you have upgraded it and the tests pass.
constraints:
	$(BIN)/python -m pip list --format freeze --exclude-editable --exclude pip --exclude setuptools > constraints.txt

clean:
	rm -rf $(VENV) build dist *.egg-info .mypy_cache .ruff_cache .pytest_cache
