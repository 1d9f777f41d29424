# Each target makes the environment that it needs, in .venv, at the pinned versions.
PYTHON ?= python3
BIN := .venv/bin
PINS := .ci/constraints.txt

.PHONY: demo test lint kafka bench

demo: .venv/has-base
	$(BIN)/lsdf-stream demo $(ARGS)

test: .venv/has-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadfile $(ARGS)

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

kafka: .venv/has-base
	$(BIN)/python -m tests.support.kafka_broker $(ARGS)

bench: .venv/has-dev .venv/has-bench
	$(BIN)/python -m benchmarks.speed $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11+ is needed: set PYTHON=")'
	$(PYTHON) -m venv .venv

.venv/has-%: pyproject.toml $(PINS) | $(BIN)/pip
	@echo "Installing into .venv. The first time, this takes a minute or two."
	@$(BIN)/pip install --quiet --disable-pip-version-check -c $(PINS) -e '.$(if $(filter base,$*),,[$*])'
	@touch $@
