PYTHON ?= python3
VENV ?= .venv
JOBS ?= 2
BIN = $(VENV)/bin

.PHONY: install demo test test-slow lint bench test-guest

install: $(VENV)/train.stamp

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@

demo: install
	$(BIN)/python -m hil demo

test: $(VENV)/dev.stamp
	$(BIN)/python -m pytest -m 'not slow and not guest' -n $(JOBS) --dist worksteal $(ARGS)

test-slow: $(VENV)/dev.stamp
	$(BIN)/python -m pytest -m slow -n $(JOBS) --dist loadfile $(ARGS)

lint: $(VENV)/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict

bench: install
	$(BIN)/python -m hil bench $(ARGS)

test-guest: $(VENV)/dev.stamp
	$(BIN)/python -m pytest -m guest tests/guest $(ARGS)
