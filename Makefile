PYTHON ?= python3
VENV ?= .venv
DATA ?= $(or $(JAXMM_DATA),../shared/data)
# Tests and experiments find the folder by this variable.
export JAXMM_DATA := $(DATA)
BIN := $(VENV)/bin
# uv compiles no bytecode, so Python must keep that of the modules it imports.
unexport PYTHONDONTWRITEBYTECODE

# Installs the extra $(1). uv is the quicker, but only pip knows pip's configuration.
define install
$(BIN)/python -m pip install --quiet uv \
	&& $(BIN)/uv pip install --quiet --python $(BIN)/python --editable '.[$(1)]' \
	|| $(BIN)/python -m pip install --quiet --editable '.[$(1)]'
endef

.PHONY: demo test checks unit slow lint docs pardiso data bench

demo: $(VENV)/.installed
	$(BIN)/jaxmm demo --plot demo.png

test: $(VENV)/.installed-dev
	$(MAKE) --jobs=2 unit checks

checks: lint docs

unit: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m "not slow"

slow: $(VENV)/.installed-dev
	$(BIN)/pytest -n 2 --dist loadfile -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python
	$(BIN)/lint-imports
	$(BIN)/python .ci/check_imports.py

docs: $(VENV)/.installed-dev
	$(BIN)/mkdocs build --strict --quiet

pardiso: $(VENV)/.installed-dev
	$(call install,pardiso)

data: $(VENV)/.installed-dev
	$(BIN)/python -m experiments.data $(if $(DATA_URL),--base-url "$(DATA_URL)")

bench: $(VENV)/.installed-dev
	$(BIN)/python -m compileall -q -j 0 $(VENV)/lib
	$(BIN)/python -m experiments.bench --write
	$(BIN)/python -m experiments.bench.guided --write
	$(BIN)/python -m experiments.bench.design --write
	$(BIN)/python -m experiments.bench.large --write
	$(BIN)/python -m experiments.compare --write
	$(BIN)/python -m experiments.objectives --write
	$(BIN)/python -m experiments.frequency --write
	$(BIN)/python -m experiments.parametric --write
	$(BIN)/python -m experiments.nonlinear --write

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	$(BIN)/python -m compileall -q jaxmm
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(call install,dev)
	$(BIN)/python -m compileall -q jaxmm
	touch $@ $(VENV)/.installed
