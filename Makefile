PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: demo test lint notebooks

demo: $(VENV)/.package
	$(BIN)/jaxrare demo

# Dozens of processes import the package, even where Python is told to write no bytecode.
test: $(VENV)/.dev
	$(BIN)/python -m compileall -q jaxrare experiments
	$(BIN)/pytest -q -n 2 --dist loadfile

notebooks: $(VENV)/.dev
	$(BIN)/python notebooks/run.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.package: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[plot]"
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install -q -e ".[dev]"
	touch $@
