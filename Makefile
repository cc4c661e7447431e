# Every target first sets up .venv from the pins. PYTHON must be 3.11 or newer.
PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: quick paper check test test-fast lint docs lab bench bench-long install

quick: $(READY)  # results/quick, at reduced sizes
	$(BIN)/python run_all.py

paper: $(READY)  # results/paper, at the paper's sizes
	$(BIN)/python run_all.py --profile paper

check: $(READY)  # regenerate the quick results elsewhere and compare
	$(BIN)/python run_all.py --check

test: $(READY)
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist worksteal

test-fast: $(READY)  # the quick tests of every folder
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest @tests/fast.txt

lint: $(READY)
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: $(READY)  # the site, in build/site, from the stored results
	$(BIN)/python docs/site/build.py

lab: $(READY)  # from the top folder, so that the notebooks' links to results/ open
	$(BIN)/jupyter lab --ServerApp.root_dir=. --ServerApp.contents_manager_class=book.lab.ProtectedResults notebooks/22_introduction.ipynb

bench: $(READY)
	$(BIN)/python -m benchmarks

bench-long: $(READY)
	$(BIN)/python -m benchmarks --long

install: $(READY)

$(READY): pyproject.toml constraints.txt
	@test -x $(BIN)/python || $(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[test,mpi,dask]'
	touch $@
