PYTHON ?= python3
BIN := .venv/bin
PYTEST = OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 3 --dist worksteal

# The development install leaves bytecode to the first import, which spares a minute.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test test-slow programs kernels kernels-fits kernels-valuation lint scoreboard benchmark constraints

install: .venv/installed

demo: .venv/installed
	$(BIN)/volfeed demo $(ARGS)

test: kernels
	$(PYTEST) -m 'not slow' $(ARGS)

test-slow: kernels
	$(PYTEST) -m slow $(ARGS)

programs:
	.ci/programs

# In two parts, which `make -j` compiles side by side.
kernels: kernels-fits kernels-valuation

kernels-fits kernels-valuation: kernels-%: .venv/installed-dev
	$(BIN)/python -c "from volfeed.daemon.warm_up import warm_up_$*; warm_up_$*()"

# The common type that mypy finds for mixed items can hang on the order of a set: hence the seed.
lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONHASHSEED=0 $(BIN)/mypy
	$(BIN)/lint-imports --no-cache

scoreboard: .venv/installed-dev
	$(BIN)/python -m benchmarks.scoreboard $(ARGS)

benchmark: scoreboard
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.updates
	$(BIN)/python -m benchmarks.file_sizes
	$(BIN)/python -m benchmarks.chain
	$(BIN)/python -m benchmarks.start_up
	$(BIN)/python -m benchmarks.quantlib_fits
	$(BIN)/python -m benchmarks.venues
	$(BIN)/python -m benchmarks.databento
	$(BIN)/python -m benchmarks.simulation
	$(BIN)/python -m benchmarks.consistency
	$(BIN)/python -m benchmarks.live_notes
	$(BIN)/python -m benchmarks.load
	$(BIN)/python -m benchmarks.footprint
	$(BIN)/python -m benchmarks.fortnight
	$(BIN)/python -m benchmarks.soak

constraints: .venv/installed-dev
	$(BIN)/pip list --format freeze --exclude volfeed --exclude pip --exclude setuptools >constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e .
	@touch $@

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile -c constraints.txt -e '.[dev]'
	@touch $@ .venv/installed
