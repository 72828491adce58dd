PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests start hundreds of processes, and each would compile the package's source anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo check test lint

demo: $(VENV)/.installed
	$(BIN)/python examples/first_fit.py

check: lint
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

# Many of the slow tests wait for other processes, so it takes three at a time to keep two cores busy.
test: lint
	$(BIN)/pytest -n 3 --dist loadfile

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# Compiling all that the tests' servers ship, and never import, would take two minutes.
$(VENV)/.installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable '.[test]'
	touch $@ $(VENV)/.installed
