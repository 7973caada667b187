SHELL := bash
export PATH := $(CURDIR)/.tools/bin:$(PATH)

FUSELINE_BIN ?= $(or $(CARGO_TARGET_DIR),target)/debug/fuseline
IMAGE ?= fuseline:$(shell sed -n 's/^appVersion: //p' charts/fuseline/Chart.yaml)
IMAGE_BUILDER ?= $(firstword $(foreach tool,docker podman buildah,$(shell command -v $(tool))))
BUILD_BIN = $(if $(filter file,$(origin FUSELINE_BIN)),scripts/tool cmake && cargo build --locked)
KUBE_TOOLS := python-kube helm helm3 kubectl kubernetes-validate
KUBE_PYTEST = FUSELINE_BIN="$(FUSELINE_BIN)" .tools/python-kube/bin/python -m pytest $(PYTEST_ARGS)
PYTHON_SCRIPTS := $(shell find scripts -name '*.py')
SHELL_SCRIPTS = $(shell grep -rlIE '^.!.*[/ ](ba)?sh$$' .ci scripts tests)

.PHONY: demo install image manifests test test-rust test-clients test-kube test-monitoring test-fleet test-faults test-page test-frameworks test-models test-capture test-cluster soak fuzz coverage bench lint verify
# The targets share .tools/ and target/.
.NOTPARALLEL:

demo:
	@scripts/tool cmake
	cargo run --locked -- demo

install:
	@scripts/tool cmake
	cargo install --locked --path .

image:
	$(if $(IMAGE_BUILDER),,$(error make image needs docker, podman or buildah))
	$(IMAGE_BUILDER) build $(IMAGE_ARGS) --tag "$(IMAGE)" .

manifests:
	@scripts/tool helm
	python3 scripts/manifests.py

test: test-rust test-clients test-kube test-monitoring test-fleet test-faults test-page test-frameworks

test-rust:
	@scripts/tool cmake promtool redis-server
	cargo test --locked

# Set FUSELINE_BIN to test a binary built elsewhere.
# For a part of the suite: make test-clients PYTEST_ARGS='-k anthropic'
test-clients:
	@scripts/tool python-clients node-clients envoy
	$(BUILD_BIN)
	FUSELINE_BIN="$(FUSELINE_BIN)" .tools/python-clients/bin/python -m pytest tests/clients $(PYTEST_ARGS)

test-kube:
	@scripts/tool $(KUBE_TOOLS)
	$(BUILD_BIN)
	$(KUBE_PYTEST) tests/kube --ignore tests/kube/cluster

test-monitoring:
	@scripts/tool python-kube helm promtool prometheus
	$(BUILD_BIN)
	$(KUBE_PYTEST) tests/monitoring

test-fleet:
	@scripts/tool python-clients redis-server
	$(BUILD_BIN)
	FUSELINE_BIN="$(FUSELINE_BIN)" .tools/python-clients/bin/python -m pytest tests/fleet $(PYTEST_ARGS)

test-faults:
	@scripts/tool python-clients
	$(BUILD_BIN)
	FUSELINE_BIN="$(FUSELINE_BIN)" .tools/python-clients/bin/python -m pytest tests/faults $(PYTEST_ARGS)

# test-faults with its slow tests, and a long run on a new seed. To repeat one: make soak SOAK_SEED=123 SOAK_SECONDS=60
soak:
	@scripts/tool python-clients
	$(BUILD_BIN)
	SOAK_SECONDS="$(or $(SOAK_SECONDS),600)" SOAK_SEED="$(or $(SOAK_SEED),$$RANDOM)" FUSELINE_BIN="$(FUSELINE_BIN)" \
		.tools/python-clients/bin/python -m pytest tests/faults $(PYTEST_ARGS)

test-page:
	@scripts/tool chromium python-page
	$(BUILD_BIN)
	FUSELINE_BIN="$(FUSELINE_BIN)" .tools/python-page/bin/python -m pytest tests/page $(PYTEST_ARGS)

test-frameworks:
	@scripts/tool python-clients python-frameworks
	$(BUILD_BIN)
	FUSELINE_BIN="$(FUSELINE_BIN)" .tools/python-clients/bin/python -m pytest tests/frameworks $(PYTEST_ARGS)

# Needs micromamba, so it is not a part of `make test`.
test-models:
	@scripts/tool ollama llama-server smollm2 python-clients
	$(BUILD_BIN)
	FUSELINE_BIN="$(FUSELINE_BIN)" .tools/python-clients/bin/python -m pytest tests/models $(PYTEST_ARGS)

# Needs root, nftables and iproute2. Its firewall rules stay in network namespaces of its own.
test-capture:
	@scripts/tool python-clients redis-server
	$(BUILD_BIN)
	FUSELINE_BIN="$(FUSELINE_BIN)" .tools/python-clients/bin/python -m pytest tests/capture $(PYTEST_ARGS)

# It installs webhooks, so it never falls back on KUBECONFIG or the current context.
test-cluster:
	$(if $(TEST_KUBECONFIG),,$(error name a disposable API server: make test-cluster TEST_KUBECONFIG=FILE))
	@scripts/tool $(KUBE_TOOLS)
	$(BUILD_BIN)
	TEST_KUBECONFIG="$(TEST_KUBECONFIG)" $(KUBE_PYTEST) tests/kube/cluster

# Each target runs for FUZZ_SECONDS.
fuzz:
	@scripts/tool cmake
	scripts/fuzz $(or $(FUZZ_SECONDS),60)

coverage:
	@scripts/tool cmake promtool redis-server
	scripts/coverage

# Needs Linux and two quiet cores. For a part: make bench SPEED_ARGS='--only calls --quick'
bench: BENCH_BIN = $(if $(BUILD_BIN),$(or $(CARGO_TARGET_DIR),target)/release/fuseline,$(FUSELINE_BIN))
bench:
	@scripts/tool cmake haproxy nginx wrk envoy
	$(if $(BUILD_BIN),cargo build --release --locked)
	FUSELINE_BIN="$(BENCH_BIN)" python3 -m bench.speed $(SPEED_ARGS)
	FUSELINE_BIN="$(BENCH_BIN)" python3 -m bench.outage
	cargo run --release --locked --example breaker

lint:
	@scripts/tool cmake hadolint ruff shellcheck mypy
	cargo fmt --check
	cargo clippy --locked --all-targets -- -D warnings
	cargo clippy --locked --features fuzz -- -D warnings
	ruff check
	ruff format --check
	hadolint Dockerfile
	shellcheck $(SHELL_SCRIPTS)
	$(if $(PYTHON_SCRIPTS),mypy --strict $(PYTHON_SCRIPTS))
	mypy --strict bench

verify: lint test
