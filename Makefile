PYTHON ?= python3
RUNS ?= runs/results
# In this order: af and beats are trained on what qrs finds.
MODELS ?= qrs af beats waves
BIN := .venv/bin
INSTALLED := .venv/.installed
WORKERS ?= 2
# A file's tests stay together, because they share fixtures.
PYTEST := -m pytest --numprocesses $(WORKERS) --dist loadfile --no-loadscope-reorder

.PHONY: install demo test test-all test-oldest docs lint bench fuzz faults results pretrained

install: $(INSTALLED)

$(INSTALLED): pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --editable '.[dev]'
	touch $@

demo: install
	$(BIN)/ecgflow fit --config demo.yaml

test: install
	$(BIN)/python -m compileall -q ecgflow
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST) -m 'not slow'

test-all: test
	OMP_NUM_THREADS=1 $(BIN)/python $(PYTEST) -m slow

# Turns each "name>=version" of pyproject.toml into a pin, but for the benchmarks' peers.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	sed -nE '/^bench = /,/^]/d; s/^ +"([a-z0-9-]+)(\[.*\])?>=([0-9.]+)[^;"]*(;[^"]*)?.*/\1==\3\4/p' pyproject.toml > .venv-oldest/pins.txt
	.venv-oldest/bin/python -m pip install --editable '.[dev]' --requirement .venv-oldest/pins.txt
	OMP_NUM_THREADS=1 .venv-oldest/bin/python $(PYTEST)

docs: install
	$(BIN)/mkdocs build --strict

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: install
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	$(BIN)/python benchmarks/speed
	$(BIN)/python benchmarks/step_profile.py
	$(BIN)/python benchmarks/predict_long.py
	$(BIN)/python benchmarks/analysis.py
	$(BIN)/python benchmarks/large_cohort.py
	$(BIN)/python benchmarks/many_files.py

fuzz: install
	$(BIN)/python tests/fuzz.py --minutes 10

faults: install
	$(BIN)/python tests/faults.py --kills 20

results: install
	PATH="$(CURDIR)/$(BIN):$$PATH" reproduction/train.sh $(RUNS)
	$(BIN)/python reproduction/table.py $(RUNS)
	$(BIN)/python reproduction/context_tables.py $(RUNS)
	$(BIN)/python reproduction/fine_tuning.py $(RUNS)

pretrained: install
	$(BIN)/python -m pip install --quiet --editable '.[bench]'
	for name in $(MODELS); do \
		$(BIN)/ecgflow fit --config $$(echo $$name | sed s/^beats/holter-beats/).yaml \
			--out $(RUNS)/pretrained/$$name --resume && \
		$(BIN)/python reproduction/bundle.py $(RUNS)/pretrained/$$name $$name && \
		$(BIN)/python benchmarks/pretrained_$$name.py || exit 1; \
	done
