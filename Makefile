# Each target builds the environment that it needs. For a second Python:
#   make test PYTHON=python3.13 VENV=.venv-3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo test test-slow lint bench studies docs

demo: $(VENV)/.plain
	mkdir -p out
	$(BIN)/cbp-bayes demo --out out/report.html

test: $(VENV)/.dev
	$(PYTEST) -m 'not slow' $(PYTEST_ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) -m slow $(PYTEST_ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.bench
	for name in speed spatial temporal selection surveys reading sampling; do \
		$(BIN)/python examples/benchmarks/$$name.py || exit 1; done

studies: $(VENV)/.dev
	$(BIN)/python examples/studies.py

docs: $(VENV)/.plain
	$(BIN)/python docs/make_api.py

$(BIN)/python:
	$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: pass PYTHON=")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.plain: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]'
	touch $@

$(VENV)/.bench: $(VENV)/.dev
	$(BIN)/python -m pip install -q nutpie
	for peer in 'svy-sae>=0.4' samplics; do \
		$(BIN)/python -m pip install -q "$$peer" || echo "$$peer did not install, so its rows are left out."; done
	touch $@
