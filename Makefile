PYTHON ?= python3
RUNS ?= runs/results
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: install demo test test-oldest lint bench faults results ready-model

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/ecgflow fit --config demo.yaml

test: install
	$(BIN)/python -m pytest

# Turns each "name>=version" of pyproject.toml into a pin, but for the benchmarks' peers.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -nE '/^bench = /,/^]/d; s/^ +"([a-z0-9-]+)(\[.*\])?>=([0-9.]+)[^;"]*(;[^"]*)?.*/\1==\3\4/p' pyproject.toml > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --editable '.[dev]' --requirement .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pytest

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	$(BIN)/python benchmarks/speed
	$(BIN)/python benchmarks/predict_long.py
	$(BIN)/python benchmarks/large_cohort.py

faults: install
	$(BIN)/python tests/faults.py --kills 20

results: install
	PATH="$(CURDIR)/$(BIN):$$PATH" reproduction/train.sh $(RUNS)
	$(BIN)/python reproduction/table.py $(RUNS)
	$(BIN)/python reproduction/context_tables.py $(RUNS)

ready-model: install
	$(BIN)/ecgflow fit --config beats.yaml --out $(RUNS)/ready-model --resume
	$(BIN)/python reproduction/bundle.py $(RUNS)/ready-model
	$(BIN)/python benchmarks/ready_model.py
