# Each target installs what it needs into .venv.
PYTHON ?= python3
BIN := .venv/bin
# The exact versions of all that the tests install, so that a new release of a tool cannot break them.
LOCKED := .ci/constraints.txt
BUILT_FROM := pyproject.toml $(wildcard kdel/native/*.[ch] kdel/native/*/*.[ch])
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Python compiles only what is used, and keeps it. The tests start it about a thousand times.
PIP := $(BIN)/python -m pip install --quiet --no-compile
# In the mode "compat" Python finds kdel by a path, which starts faster than an import hook.
INSTALL := rm -f kdel/native/*.so && $(PIP) --config-settings editable_mode=compat --editable
unexport PYTHONDONTWRITEBYTECODE
export OPENBLAS_NUM_THREADS := 1

.PHONY: demo test lint pytest test-slow bench fuzz tables commands lock clean

demo: .venv/installed
	@sh examples/pipeline.sh docs/redundancy.png

# The linters need no kernel, so they run while it is compiled.
test:
	@$(MAKE) --no-print-directory -j2 lint pytest

lint: .venv/tools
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

.venv/tools: $(LOCKED) | $(BIN)/python
	$(PIP) --no-deps --requirement $(LOCKED)
	@touch $@

.venv/kernel: $(BUILT_FROM) | $(BIN)/python
	$(INSTALL) . --no-deps
	@touch $@

.venv/installed-dev: .venv/kernel .venv/tools
	@touch $@ .venv/installed
