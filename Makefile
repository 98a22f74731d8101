# Each target installs what it needs into .venv.
PYTHON ?= python3
BIN := .venv/bin
# The exact versions of all that the tests install, so that a new release of a tool cannot break them.
LOCKED := .ci/constraints.txt
BUILT_FROM := pyproject.toml $(wildcard kdel/native/*.[ch] kdel/native/*/*.[ch])
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Python compiles only what is used, and keeps it. The tests start it about a thousand times.
PIP := $(BIN)/python -m pip install --quiet --no-compile
INSTALL := rm -f kdel/native/*.so && $(PIP) --editable
unexport PYTHONDONTWRITEBYTECODE
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test lint pytest test-slow bench fuzz tables commands lock clean

demo: .venv/installed
	@sh examples/pipeline.sh docs/redundancy.png

# mypy uses one core, so it runs beside the tests.
test: .venv/installed-dev
	@$(MAKE) --no-print-directory -j2 lint pytest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

pytest: .venv/installed-dev
	$(BIN)/pytest -n auto --dist worksteal

test-slow: .venv/installed-dev
	$(BIN)/pytest -n auto --dist worksteal -m slow
	KDEL_PURE_PYTHON=1 $(BIN)/pytest -n auto --dist worksteal

bench: .venv/installed-dev
	@$(BIN)/python -m tests.benchmarks $(SECTIONS)

fuzz: .venv/installed-dev
	$(BIN)/python -m tests.fuzz $(SECONDS)

tables: .venv/installed-dev
	$(BIN)/python -c 'from kdel.codes.soft.design import regenerate; regenerate()'

commands: .venv/installed-dev
	$(BIN)/python -m tests.command_reference

lock: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip compile --quiet --upgrade --universal --python-version 3.10 --extra dev --no-annotate \
		--custom-compile-command 'make lock' pyproject.toml -o $(LOCKED)

clean:
	rm -rf .venv build dist *.egg-info kdel/native/*.so

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: $(BUILT_FROM) | $(BIN)/python
	$(INSTALL) .
	@touch $@

# The kernel is compiled while the dependencies are installed.
.venv/installed-dev: $(BUILT_FROM) $(LOCKED) | $(BIN)/python
	$(PIP) --no-deps --requirement $(LOCKED) & $(INSTALL) . --no-deps && wait $$!
	@touch $@ .venv/installed
