PYTHON ?= python3
BIN := .venv/bin
READY := .venv/.installed

.PHONY: demo test test-long lint bench paper notebooks manual versions oldest newest

demo: $(READY)
	$(BIN)/jaxel demo

test: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal -m "not long"

# The rest of the tests, which CI has no time for. Run them before a change to the numerics lands.
test-long: $(READY)
	$(BIN)/pytest -n 2 --dist worksteal -m long

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

notebooks: $(READY)
	$(BIN)/python notebooks/run.py

manual: $(READY)
	$(BIN)/python docs/make_api.py
	$(BIN)/python docs/make_tables.py
	$(BIN)/python docs/follow.py

bench: $(READY)
	$(BIN)/python -m benchmarks $(BENCH)

# Every table and figure of the paper, into outputs/. BMI=FILE takes a local bmiData.RData.
paper: $(READY)
	$(BIN)/python experiments/policies.py
	$(BIN)/python experiments/coverage.py
	$(BIN)/python experiments/comparison.py
	$(BIN)/python experiments/bmi.py $(if $(BMI),data=$(BMI))

# The tests at every lower bound of pyproject.toml, and at the newest releases. CI runs neither.
OLDEST_PYTHON ?= python3.11
NEWEST_PYTHON ?= python3.14
VENVS ?= .venv-versions
TESTS ?= -n 2
versions: oldest newest

oldest: VERSIONS_PYTHON = $(OLDEST_PYTHON)
oldest: PINS = --constraint $(VENVS)/oldest.txt
newest: VERSIONS_PYTHON = $(NEWEST_PYTHON)
# uv installs, since pip backtracks for many minutes on the old pins.
oldest newest:
	$(VERSIONS_PYTHON) -m venv --clear $(VENVS)/$@
	grep -oE '"[a-z0-9-]+>=[0-9.]+[",]' pyproject.toml | tr -d '",' | tr '>' '=' >$(VENVS)/oldest.txt
	$(VENVS)/$@/bin/pip install --quiet uv
	$(VENVS)/$@/bin/python -m uv pip install --quiet $(PINS) --editable ".[all,test]"
	$(VENVS)/$@/bin/pytest $(TESTS)

$(READY): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[all,test]"
	touch $@
