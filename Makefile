PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest

.PHONY: demo test test-long test-lowest lint bench study stress clean

demo: .venv/installed
	$(BIN)/rtse demo $(ARGS)

# The kernels are compiled first, so that the workers do not each do it. Many tests wait, so two cores keep three busy.
test: .venv/installed-dev
	$(BIN)/rtse compile
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 3 --dist loadfile -m "not long" $(ARGS)

test-long:
	$(MAKE) test ARGS="-m long $(ARGS)"

# Another numba compiles other kernels, so they are kept apart.
test-lowest: export NUMBA_CACHE_DIR := $(CURDIR)/$(LOWEST)/kernels
test-lowest: $(LOWEST)/installed
	$(LOWEST)/bin/rtse compile
	OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/pytest -q -n 3 --dist loadfile -m "not long" $(ARGS)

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

# Each "NAME>=VERSION" of the dependencies and extras is pinned, so a bound that cannot be installed is an error.
# The checkers are left out, since they have lower bounds of their own.
$(LOWEST)/installed: pyproject.toml constraints-dev.txt
	test -d $(LOWEST) || $(PYTHON) -m venv $(LOWEST)
	sed -n '/^\[project\]/,/^\[project.scripts\]/p' pyproject.toml | tr '"' '\n' \
		| sed -nE 's/^([A-Za-z0-9_.-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet uv
	printf '%s\n' import-linter mypy ruff > $(LOWEST)/excludes.txt
	$(LOWEST)/bin/uv pip install --quiet --python $(LOWEST) --constraint $(LOWEST)/constraints.txt \
		--constraint constraints-dev.txt --excludes $(LOWEST)/excludes.txt --editable '.[dev]'
	touch $@
