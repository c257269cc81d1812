# Each target sets up what it needs in a virtual environment, and works on its own.
PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Many tests start a Python of their own, which should find the package's bytecode.
PYTEST = OMP_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python -m pytest -q -n auto --maxprocesses=4

.PHONY: demo test test-slow test-engines test-devices test-lowest lint docs benchmarks-setup

demo: $(VENV)/.base
	$(BIN)/python -m pylops_pdmm

test: $(VENV)/.test
	$(PYTEST) -m 'not slow'

# Real MPI ranks, killed jobs, the compiler's cache and the long runs of the instruments.
test-slow: $(VENV)/.test
	$(PYTEST) -m slow

# What an engine can change: sweeps, proximal steps and a scan's elements.
OF_THE_ENGINES = tests/core tests/operators/test_masked_fft.py tests/operators/test_fresnel.py \
	tests/algorithms/test_optimum.py tests/ptychography/test_elements.py
# What the version of a dependency can change: the places where the package meets one.
OF_THE_DEPENDENCIES = pylops_pdmm tests/core tests/operators tests/gram/test_gram.py tests/io/test_cxi.py \
	tests/data/test_counts.py tests/priors/test_pyproximal_sets.py tests/results/test_stored_files.py \
	tests/test_proximal.py tests/test_plotting.py tests/devices/test_edges.py

# With Numba forced, and without Numba.
test-engines: $(VENV)/.test $(VENV)-plain/.test
	$(PYTEST) --engine numba $(OF_THE_ENGINES)
	NUMBA_CPU_NAME=generic $(PYTEST) tests/kernels/test_engines.py -k transform
	$(subst $(VENV),$(VENV)-plain,$(PYTEST)) pylops_pdmm $(OF_THE_ENGINES)

# On JAX. `make test` has array-api-strict, and PyTorch and CuPy if they are installed.
test-devices: $(VENV)/.test $(VENV)/.devices
	$(PYTEST) tests/devices tests/test_manual.py -k 'jax or (page and devices)'

# With every dependency at the lowest version that pyproject.toml allows.
test-lowest: $(VENV)-lowest/.test
	$(subst $(VENV),$(VENV)-lowest,$(PYTEST)) $(OF_THE_DEPENDENCIES)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	$(BIN)/python -m sphinx -W --keep-going -b html docs docs/_build/html

benchmarks-setup: $(VENV)/.test $(VENV)/.bench

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q "pip>=25.1"
	$(BIN)/python -m pip install -q -e ".[fast]"
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.bench $(VENV)/.devices: $(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install -q -e ".[$(if $(filter test,$*),mpi$(COMMA))proximal]" --group $*
	touch $@

$(VENV)-plain/.test: pyproject.toml
	$(PYTHON) -m venv $(VENV)-plain
	$(VENV)-plain/bin/python -m pip install -q "pip>=25.1"
	$(VENV)-plain/bin/python -m pip install -q -e ".[mpi,proximal]" --group test
	touch $@

$(VENV)-lowest/.test: pyproject.toml .ci/lowest.py
	$(PYTHON) -m venv --clear $(VENV)-lowest
	$(VENV)-lowest/bin/python -m pip install -q "pip>=25.1"
	$(PYTHON) .ci/lowest.py > $(VENV)-lowest/pins.txt
	$(VENV)-lowest/bin/python -m pip install -q -e ".[cxi,fast,mpi,proximal]" --group test -c $(VENV)-lowest/pins.txt
	touch $@

COMMA = ,
