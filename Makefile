PYTHON ?= python3
VENV ?= .venv
JOBS ?= 2
BIN = $(VENV)/bin

.PHONY: install demo compiled test test-slow lint bench test-guest

install: $(VENV)/train.stamp

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

demo: install
	$(BIN)/pird demo

# Hundreds of tests start a process, and Python may have been told to keep no byte code itself.
compiled: $(VENV)/dev.stamp
	$(BIN)/python -m compileall -q firmware_py training export deploy hil

test: compiled
	$(BIN)/python -m pytest -m 'not slow and not guest' -n $(JOBS) --dist worksteal $(ARGS)

test-slow: compiled
	$(BIN)/python -m pytest -m slow -n $(JOBS) --dist loadfile $(ARGS)

lint: $(VENV)/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict

bench: install
	$(BIN)/pird bench $(ARGS)

test-guest: $(VENV)/dev.stamp
	$(BIN)/python -m pytest -m guest tests/guest $(ARGS)
