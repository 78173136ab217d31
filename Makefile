PYTHON ?= python3
VENV ?= .venv
# Extra requirements, such as PINS="statsmodels==0.14.* pandas==2.*".
PINS ?=
BIN = $(VENV)/bin
# Each worker has a core of its own, so the linear algebra must not start threads too.
PYTEST = OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -q -n auto --dist worksteal

.PHONY: example test simulations lint docs benchmark coverage replicate
.PRECIOUS: $(VENV)/has-%

example: $(VENV)/has-examples
	$(BIN)/python examples/card.py

test: $(VENV)/has-test
	$(PYTEST) -m "not simulation"

simulations: $(VENV)/has-test
	$(PYTEST) -m simulation

lint: $(VENV)/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/has-dev
	$(BIN)/sphinx-build -q -W -E docs docs/_build/html

benchmark: $(VENV)/has-benchmark
	$(BIN)/python benchmarks/speed.py
	$(BIN)/python benchmarks/factors.py
	$(BIN)/python benchmarks/time_and_dose.py
	$(BIN)/python benchmarks/imputation.py
	$(BIN)/python benchmarks/larger_than_memory.py

coverage: $(VENV)/has-examples
	$(BIN)/python benchmarks/intervals.py

replicate: $(VENV)/has-parallel
	$(BIN)/python -m ipt_models.simulation

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]" $(foreach pin,$(PINS),"$(pin)")
	@touch $@
