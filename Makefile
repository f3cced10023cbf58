PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

# The tests start many processes, which should compile each module once, and no others.
export PYTHONDONTWRITEBYTECODE :=

.PHONY: demo test lint pytest released reference

demo: $(VENV)/.installed
	$(BIN)/imtl demo

test:
	$(MAKE) --jobs=2 lint pytest

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# In order of name: xdist would otherwise leave the files with a few long tests to the end.
pytest: $(VENV)/.installed-test
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

# Only the files that earlier releases wrote, with no extra and with XLA's optimiser on.
released: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet pytest
	XLA_FLAGS= $(BIN)/pytest -q tests/released

reference: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	$(BIN)/python docs/reference.py >$(VENV)/reference.md
	mv $(VENV)/reference.md docs/reference.md

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.installed-test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-compile --editable ".[test]"
	touch $@ $(VENV)/.installed
