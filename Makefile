PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench study stress clean

demo: .venv/installed
	$(BIN)/rtse demo $(ARGS)

# The kernels are compiled first, so that the two workers do not both do it.
test: .venv/installed-dev
	$(BIN)/rtse compile
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/installed-dev
	$(BIN)/rtse compile
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.speed $(ARGS)

study: .venv/installed-dev
	$(BIN)/python -m benchmarks.accuracy $(ARGS)

stress: .venv/installed-dev
	$(BIN)/python -m benchmarks.stress flood
	$(BIN)/python -m benchmarks.stress soak

clean:
	find rtse simulators tests benchmarks -name __pycache__ -prune -exec rm -r {} +
	rm -rf build dist *.egg-info

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("rtse needs Python 3.11 or later: set PYTHON")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml constraints-dev.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints-dev.txt --editable '.[dev]'
	touch $@ .venv/installed
