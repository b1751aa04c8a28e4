# Needs Python 3.11+, make and, for the fast build, a C compiler.
# ARGS goes to the command: make test ARGS="-k cursor".
PYTHON ?= python3
VENV ?= .venv
JOBS ?= auto
BIN := $(VENV)/bin
PIP := -m pip --disable-pip-version-check

INSTALL := $(BIN)/python $(PIP) install --quiet --constraint constraints.txt
PYTEST := -m pytest -n $(JOBS) --maxprocesses 8 --dist worksteal
CONDA_CREATE := micromamba create --yes --quiet --override-channels --channel conda-forge
PYTHON_FROM_ANYWHERE := "$(abspath $(BIN))/python"

COPIED := tao follower leader idl migrations tests docs LICENSE README.md compile.py pyproject.toml
UNCOMPILED_TESTS := tests/wire tests/messages tests/cache tests/model tests/walks/test_against_the_model.py tests/client/test_calls.py
SANITIZE := -O1 -g1 -fsanitize=address -fno-omit-frame-pointer

# Brings the copy of the tree in $(1) up to date. It keeps its own extensions, and gets none of ours.
define copy_tree
mkdir -p $(1)
find $(1) \( -name '*.py' -o -name '*.pxd' \) -delete
tar -cf - --exclude '*.so' --exclude __pycache__ $(COPIED) | tar -xf - -C $(1)
endef

.PHONY: help run example compile mysql test test-slow test-long test-uncompiled fuzz lint format generate soak bench wheel pins

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "make %-16s %s\n", $$1, $$2 }' Makefile

run: $(VENV)/.runtime ## Serve on 127.0.0.1:9090, from SQLite
	$(BIN)/tao dev $(ARGS)

example: $(VENV)/.runtime ## Serve the social back end in examples/ on 127.0.0.1:8000
	$(INSTALL) fastapi uvicorn
	$(BIN)/python examples/social.py $(ARGS)

compile: $(VENV)/.tools ## Rebuild the extensions that are out of date
	@$(BIN)/python compile.py

mysql: ## Install MySQL 8.4 in build/mysql for the tests, if there is a micromamba
	@if [ -z "$$MYSQL_SERVER" ] && [ ! -e build/mysql/.installed ] && command -v micromamba >/dev/null; then \
		echo "Installing MySQL 8.4 from conda-forge in build/mysql"; \
		rm -rf build/mysql; \
		$(CONDA_CREATE) --prefix "$(abspath build/mysql)" mysql-server=8.4 mysql-client=8.4 && \
			touch build/mysql/.installed || \
			{ rm -rf build/mysql; echo "That failed, so a server is looked for on PATH." >&2; }; \
	fi

test: $(VENV)/.dev mysql ## Run the tests, but for the slow ones
	$(BIN)/python $(PYTEST) -m 'not slow' $(ARGS)

test-slow: $(VENV)/.dev mysql ## Run the fault scenarios, the runbook, packaging and a trial of the benchmarks
	$(BIN)/python $(PYTEST) -m 'slow and not long' $(ARGS)

test-long: $(VENV)/.dev mysql ## Search for the bugs that take many seeds, and try the longer benchmarks
	$(BIN)/python $(PYTEST) -m long $(ARGS)

test-uncompiled: $(VENV)/.dev ## Run the wire, cache and model tests on the sources, in a copy
	$(call copy_tree,build/uncompiled)
	cd build/uncompiled && $(PYTHON_FROM_ANYWHERE) -m tao --version | grep 'not compiled'
	cd build/uncompiled && $(PYTHON_FROM_ANYWHERE) $(PYTEST) $(UNCOMPILED_TESTS) $(ARGS)

fuzz: $(VENV)/.dev ## Fuzz the decoder and the table under AddressSanitizer, in a copy; needs gcc
	$(call copy_tree,build/fuzz)
	cd build/fuzz && CC=gcc CFLAGS='$(SANITIZE)' $(PYTHON_FROM_ANYWHERE) compile.py
	cd build/fuzz && $(PYTHON_FROM_ANYWHERE) -m tests.fuzz $(ARGS)

lint: $(VENV)/.dev ## Check style, types and import layers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev ## Fix what ruff can
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

generate: $(VENV)/.dev ## Regenerate the messages after a change to idl/
	$(BIN)/python -m tao.messages.generate

soak: $(VENV)/.dev mysql ## Simulate 10,000 faults, and run every fault scenario
	$(BIN)/python -m tests.faults.soak $(ARGS)

bench: $(VENV)/.dev mysql ## Compare with Redis 8 and Valkey; needs a C compiler
	$(BIN)/python -m benchmarks $(ARGS)

# Python's linker flags may name a folder of this machine, which must not be searched on another.
wheel: $(VENV)/.dev ## Build a manylinux wheel in dist/, which installs compiled with no compiler; needs Linux
	rm -rf build/wheel
	$(BIN)/python -m hatchling build --target wheel --directory build/wheel
	$(BIN)/python -m zipfile --extract build/wheel/*.whl build/wheel/files
	@find build/wheel/files -name '*.so' | grep -q . || { echo "A wheel needs a C compiler to build." >&2; exit 1; }
	find build/wheel/files -name '*.so' -exec $(BIN)/patchelf --remove-rpath {} +
	$(BIN)/python -m zipfile --create build/wheel/*.whl build/wheel/files/*
	PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m auditwheel repair --wheel-dir dist build/wheel/*.whl

pins: ## Rewrite constraints.txt after a change of dependencies; existing pins stay
	$(PYTHON) -m venv --clear build/pins
	$(call copy_tree,build/pins/source)
	CC=false build/pins/bin/python $(PIP) install --quiet --constraint constraints.txt './build/pins/source[dev]'
	grep '^#' constraints.txt > build/pins/constraints.txt
	build/pins/bin/python $(PIP) list --format freeze --exclude tao --exclude pip >> build/pins/constraints.txt
	mv build/pins/constraints.txt constraints.txt

# Each stamp is written last, so that a step that was interrupted runs again.
$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tao needs Python 3.11+: try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.tools: pyproject.toml constraints.txt $(VENV)/.created
	$(INSTALL) cython editables hatchling setuptools
	@touch $@

# Whatever needs one of these two rebuilds stale extensions first, since they would hide edits to their sources.
# pip has the same tools, so it finds nothing left to compile.
$(VENV)/.runtime: $(VENV)/.tools | compile
	$(INSTALL) --no-build-isolation --editable .
	@touch $@

$(VENV)/.dev: $(VENV)/.tools | compile
	$(INSTALL) --no-build-isolation --editable '.[dev]'
	@touch $(VENV)/.runtime $@
