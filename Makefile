PYTHON ?= python3
VENV ?= .venv
# One more than two cores, since many tests wait on servers. TESTS narrows a run to some files.
WORKERS ?= 3
PYTEST_ARGUMENTS = -n $(WORKERS) --dist loadfile --no-loadscope-reorder $(TESTS)
BIN := $(VENV)/bin
INSTALLED := $(VENV)/.installed
DEV_INSTALLED := $(VENV)/.dev-installed
# Tests start hundreds of processes, and each would compile what it imports.
unexport PYTHONDONTWRITEBYTECODE
# No tool reports usage, looks for a newer version of itself, or asks for a cloud machine's role.
export ORT_DISABLE_TELEMETRY = 1
export PIP_DISABLE_PIP_VERSION_CHECK = 1
export UV_PYTHON_DOWNLOADS = never
export npm_config_update_notifier = false
export AWS_EC2_METADATA_DISABLED = true

.PHONY: demo install install-dev test lint format generate benchmark pins versions drill

demo: $(INSTALLED)
	$(BIN)/couponry demo

install: $(INSTALLED)

install-dev: $(DEV_INSTALLED)

test: $(DEV_INSTALLED)
	$(BIN)/pytest $(PYTEST_ARGUMENTS)

lint: $(DEV_INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint proto
	$(BIN)/buf format --diff --exit-code proto
	$(BIN)/buf breaking proto --against proto/released.binpb
	$(BIN)/python scripts/stubs.py --check
	$(BIN)/python scripts/reference.py --check

format: $(DEV_INSTALLED)
	$(BIN)/ruff check --fix .
	$(BIN)/ruff format .

generate: $(DEV_INSTALLED)
	$(BIN)/python scripts/stubs.py
	$(BIN)/python scripts/reference.py
	PATH="$(abspath $(BIN)):$$PATH" clients/generate.sh

benchmark: $(DEV_INSTALLED)
	$(BIN)/python -m benchmarks

versions: $(DEV_INSTALLED)
	$(BIN)/python .ci/versions.py lowest $(PYTEST_ARGUMENTS)
	$(BIN)/python .ci/versions.py newest $(PYTEST_ARGUMENTS)

drill: $(DEV_INSTALLED)
	.ci/debian.sh podman buildah runc netavark aardvark-dns iptables iproute2 catatonit \
		mmdebstrap binutils openssl prometheus redis-server
	$(BIN)/python -m tests.deploy.stand_ins
	unshare --net $(BIN)/pytest -v -rP --exitfirst --show-capture=stdout tests/deploy/compose_drill.py

pins: $(DEV_INSTALLED)
	$(BIN)/uv pip compile pyproject.toml --extra dev --universal --python-version 3.11 \
		--no-header --no-annotate --quiet --output-file constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Couponry needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing Couponry into $(VENV); the first time takes a minute or two."
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	@touch $@

$(DEV_INSTALLED): pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing Couponry and its development tools into $(VENV)."
	$(BIN)/pip install --quiet --constraint constraints.txt uv
	$(BIN)/uv pip install --quiet --python $(VENV) --constraint constraints.txt --editable '.[dev]'
	@touch $@ $(INSTALLED)
