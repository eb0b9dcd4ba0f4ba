PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test lint

demo: $(VENV)/.run
	$(BIN)/bedside demo

test: $(VENV)/.test
	@# Compiles the kernels once, so that no test waits for that.
	$(BIN)/bedside compile
	$(BIN)/pytest -q -n 2 --dist loadfile

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

$(VENV)/.test: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[test]"
	@# Its Bluetooth dependency needs a compiler and headers, and is unused on a serial port.
	$(BIN)/pip install -q --no-deps bitalino==1.2.6
	touch $@ $(VENV)/.run
