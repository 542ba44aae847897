PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --disable-pip-version-check --constraint constraints.txt

.PHONY: install demo test test-fast lint

install: .venv/.installed

demo: .venv/.installed
	$(BIN)/loadkin demo

test: .venv/.installed-dev .venv/oldest-dagster
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile

test-fast: .venv/.installed-dev
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m "not slow and not service"

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("Loadkin needs Python 3.11 or later. Name one: make PYTHON=python3.12" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing Loadkin into .venv. The first time takes a few minutes."
	$(PIP) --quiet --editable .
	@touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	@echo "Installing Loadkin and its test tools into .venv. The first time takes a few minutes."
	$(PIP) --quiet --editable '.[dev]'
	@touch $@ .venv/.installed

.venv/oldest-dagster: tests/pipeline/oldest-dagster.txt | $(BIN)/python
	rm -rf $@
	$(BIN)/python -m pip install --disable-pip-version-check --quiet --no-deps --no-compile --target $@ --requirement $<
