# Needs only Python 3.11+ and make. ARGS goes to the command: make test ARGS="-k cursor".
PYTHON ?= python3
VENV ?= .venv
JOBS ?= auto
BIN := $(VENV)/bin
PIP := -m pip --disable-pip-version-check

.PHONY: help run test lint format generate soak bench pins

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / { printf "make %-9s %s\n", $$1, $$2 }' Makefile

run: $(VENV)/.runtime ## Serve on 127.0.0.1:9090, from SQLite
	$(BIN)/tao dev $(ARGS)

test: $(VENV)/.dev ## Run the tests
	$(BIN)/python -m pytest -n $(JOBS) --maxprocesses 8 --dist worksteal $(ARGS)

lint: $(VENV)/.dev ## Check style, types and import layers
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev ## Fix what ruff can
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

generate: $(VENV)/.dev ## Regenerate the messages after a change to idl/
	$(BIN)/python -m tao.wire.generate

soak: $(VENV)/.dev ## Run the fault suite for a long time
	$(BIN)/python -m tests.faults.soak $(ARGS)

bench: $(VENV)/.dev ## Compare with Redis; needs redis-server
	$(BIN)/python -m benchmarks $(ARGS)

pins: ## Rewrite constraints.txt after a change of dependencies; existing pins stay
	$(PYTHON) -m venv --clear build/pins
	build/pins/bin/python $(PIP) install --quiet --constraint constraints.txt '.[dev]'
	grep '^#' constraints.txt > build/pins/constraints.txt
	build/pins/bin/python $(PIP) list --format freeze --exclude tao --exclude pip --exclude setuptools \
		>> build/pins/constraints.txt
	mv build/pins/constraints.txt constraints.txt

# Each stamp is written last, so that a step that was interrupted runs again.
$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "tao needs Python 3.11+: try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.runtime: pyproject.toml constraints.txt $(VENV)/.created
	$(BIN)/python $(PIP) install --quiet --constraint constraints.txt --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt $(VENV)/.created
	$(BIN)/python $(PIP) install --quiet --constraint constraints.txt --editable '.[dev]'
	@touch $(VENV)/.runtime $@
