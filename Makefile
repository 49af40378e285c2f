PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
OLDEST ?= .venv-oldest
# One or more of the parts that examples/benchmarks/run.py lists; empty for all.
PART ?=
# Without cached bytecode, each process that a test starts would compile torch again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test pytest test-long test-full test-oldest wheels lint docs bench clean

demo: $(VENV)/.demo
	$(BIN)/python examples/lookback_pipeline.py

# mypy and the tests' start each leave a core idle, so they run side by side.
test: $(VENV)/.dev
	$(MAKE) --no-print-directory -j 2 lint pytest

pytest: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not long and not full"

test-long: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal -m long

test-full: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q -n 2 --dist worksteal -m full

# The tests, with each dependency at the least version that setup.cfg allows.
test-oldest: $(OLDEST)/.dev
	OMP_NUM_THREADS=1 $(OLDEST)/bin/python -m pytest -q -n 2 --dist worksteal

wheels: $(VENV)/.dev
	$(BIN)/python -m pip install -q uv
	$(BIN)/python tests/wheels.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-logo
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/sphinx-build -q -W --keep-going docs docs/_build

bench: $(VENV)/.dev
	$(BIN)/python examples/benchmarks/run.py $(PART)

clean:
	rm -rf build dist output examples/output docs/_build docs/gallery *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: EXTRA = plot
$(VENV)/.dev: EXTRA = dev
$(VENV)/.demo $(VENV)/.dev: setup.cfg constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q --no-compile -c constraints.txt -e ".[$(EXTRA)]"
	touch $@

$(OLDEST)/.dev: setup.cfg
	$(PYTHON) -m venv $(OLDEST)
	sed -nE 's/^ +([A-Za-z_-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' setup.cfg > $(OLDEST)/oldest.txt
	$(OLDEST)/bin/python -m pip install -q --no-compile -c $(OLDEST)/oldest.txt -e ".[dev]"
	touch $@
