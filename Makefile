PYTHON ?= python3
VENV ?= .venv
DATA ?= ../shared/data
BIN := $(VENV)/bin

.PHONY: demo test checks unit lint docs bench

demo: $(VENV)/.installed
	$(BIN)/jaxmm demo --plot demo.png

test: $(VENV)/.installed-dev
	$(MAKE) --jobs=2 unit checks

checks: lint docs

unit: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports
	$(BIN)/python .ci/check_imports.py

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict --quiet

bench: $(VENV)/.installed-dev
	$(BIN)/python -m experiments.bench --data $(DATA) --write
	$(BIN)/python -m experiments.bench.guided --data $(DATA) --write
	$(BIN)/python -m experiments.compare --data $(DATA) --write
	$(BIN)/python -m experiments.objectives --data $(DATA) --write
	$(BIN)/python -m experiments.frequency --data $(DATA) --write

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q jaxmm
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	$(BIN)/python -m compileall -q jaxmm
	touch $@ $(VENV)/.installed
