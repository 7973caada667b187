SHELL := bash
export PATH := $(CURDIR)/.tools/bin:$(PATH)

FUSELINE_BIN ?= $(or $(CARGO_TARGET_DIR),target)/debug/fuseline
PYTHON_SCRIPTS := $(shell find scripts -name '*.py')
SHELL_SCRIPTS = $(shell grep -rlIE '^.!.*[/ ](ba)?sh$$' .ci scripts tests)

.PHONY: demo test test-rust test-clients lint verify
# The targets share .tools/ and target/.
.NOTPARALLEL:

demo:
	@scripts/tool cmake
	cargo run --locked -- demo

test: test-rust test-clients

test-rust:
	@scripts/tool cmake promtool
	cargo test --locked

# Set FUSELINE_BIN to test a binary built elsewhere.
# For a part of the suite: make test-clients PYTEST_ARGS='-k anthropic'
test-clients:
	@scripts/tool cmake python-clients node-clients
	$(if $(filter file,$(origin FUSELINE_BIN)),cargo build --locked)
	FUSELINE_BIN="$(FUSELINE_BIN)" .tools/python-clients/bin/python -m pytest tests/clients $(PYTEST_ARGS)

lint:
	@scripts/tool cmake ruff shellcheck $(if $(PYTHON_SCRIPTS),mypy)
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	ruff check
	ruff format --check
	shellcheck $(SHELL_SCRIPTS)
	$(if $(PYTHON_SCRIPTS),mypy --strict $(PYTHON_SCRIPTS))

verify: lint test
