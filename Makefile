PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test lint bench paper notebooks

demo: $(READY)
	$(BIN)/jaxel demo

test: $(READY)
	$(BIN)/pytest -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(READY)
	$(BIN)/python notebooks/run.py

bench: $(READY)
	$(BIN)/python -m benchmarks $(BENCH)

# Every table and figure of the paper, into outputs/. BMI=FILE takes a local bmiData.RData.
paper: $(READY)
	$(BIN)/python experiments/policies.py
	$(BIN)/python experiments/coverage.py
	$(BIN)/python experiments/comparison.py
	$(BIN)/python experiments/bmi.py $(if $(BMI),data=$(BMI))

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[all,test]"
	touch $@
