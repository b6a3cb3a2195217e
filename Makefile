PYTHON ?= python3
VENV ?= .venv
JOBS ?= 2
BIN = $(VENV)/bin
CHECKS = --editable '.[test,lint,docs]'

.PHONY: demo test lint docs benchmark paper chart

demo: $(VENV)/.core
	$(BIN)/gcepc demo

test: $(VENV)/.test
	$(BIN)/python -m pytest -n $(JOBS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/docs

benchmark: $(VENV)/.benchmark
	$(BIN)/python pipelines/benchmarks/peers.py

paper: $(VENV)/.benchmark
	$(BIN)/python pipelines/paper.py

chart: $(VENV)/.test
	$(BIN)/python pipelines/chart.py

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.12 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.benchmark: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@

# One install for all of CI's checks. uv is several times as quick as pip, but ignores its settings.
# Bytecode is written now, since every new worker would compile it again under PYTHONDONTWRITEBYTECODE.
# A package may ship files that do not compile, which is no failure.
$(VENV)/.checks: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/python -m uv pip install --quiet $(CHECKS) || $(BIN)/python -m pip install --quiet $(CHECKS)
	-$(BIN)/python -m compileall -qq -j 0 -x /tests/ $(VENV)/lib gcepc_dask storage
	@touch $(VENV)/.test $(VENV)/.lint $(VENV)/.docs $@
