PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The pinned versions were tested on Python 3.11; on any other, pip chooses.
PINS = $(shell $(PYTHON) -c "import sys; print('-c constraints.txt' * (sys.version_info[:2] == (3, 11)))")

.PHONY: demo test lint bench

demo: $(VENV)/product
	$(BIN)/bounded-sec verify problems/case_study.toml

# Many tests start a process, which is quicker with bytecode; and each pytest worker has one core.
test: $(VENV)/development
	PYTHONDONTWRITEBYTECODE= OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadfile

lint: $(VENV)/development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# For example: make bench ARGS="--rows monday.csv"
bench: $(VENV)/benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/product: EXTRAS =
$(VENV)/development: EXTRAS = [dev,cluster]
$(VENV)/benchmarks: EXTRAS = [bench,cluster]
$(VENV)/product $(VENV)/development $(VENV)/benchmarks: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install -q $(PINS) -e '.$(EXTRAS)'
	touch $@
