# `make help` lists the targets.

CARGO ?= cargo
TARGET_DIR := $(or $(CARGO_TARGET_DIR),target)
RELEASE := $(TARGET_DIR)/release/mir-orderer
COMPOSE := docker-compose/compose

# The binary that goes into the image. Only on Linux can it be one of this host's; elsewhere Docker compiles it.
BINARY ?= $(if $(filter Linux,$(shell uname -s)),$(RELEASE))
IMAGE ?= mir-orderer

.PHONY: build run test page-test monitoring-test lint doc deny fuzz-check sim sim-scale model interop drill bench curve image up down compose-test dist help

build: ## Build target/release/mir-orderer
	MIR_COMMIT=$$(git rev-parse --short HEAD 2>/dev/null || echo unknown) $(CARGO) build --locked --release -p mir-orderer

run: build ## Run four nodes on this machine until Ctrl-C
	$(RELEASE) dev

test: ## Run the tests, those with real processes included
	$(CARGO) build --locked --workspace --all-targets
	$(CARGO) test --locked --workspace

# These take the whole workspace, as `test` does, so that nothing is compiled again.
NETWORK_TEST = $(CARGO) test --locked --workspace --test network -- --ignored --nocapture
need = @for program in $(1); do command -v $$program >/dev/null || { \
  echo "make $@: $$program is missing. On Debian: apt-get install $(2)" >&2; exit 1; }; done

page-test: ## Test the operations page in headless Chromium; screenshots go to target/tmp/page
	$(call need,chromedriver curl,chromium-driver curl)
	$(NETWORK_TEST) page::

monitoring-test: ## Test the alert rules, and run them and the dashboard's queries in Prometheus
	$(call need,promtool prometheus curl,prometheus curl)
	promtool check rules monitoring/alerts.yaml
	promtool test rules monitoring/alerts-test.yaml
	$(NETWORK_TEST) monitoring::

lint: ## Check formatting and lints
	$(CARGO) fmt --all --check
	$(CARGO) clippy --locked --workspace --all-targets --features network-tests/interop -- -D warnings

doc: ## Build the crates' documentation, and fail on a warning
	RUSTDOCFLAGS="-D warnings" $(CARGO) doc --locked --workspace --no-deps

deny: ## Check the dependencies' licences and sources, with cargo-deny
	$(CARGO) deny --locked check licenses sources

fuzz-check: ## Check that the fuzz targets compile, with the workspace's versions of the dependencies
	cp Cargo.lock integration/fuzz/
	$(CARGO) fmt --manifest-path integration/fuzz/Cargo.toml --check
	$(CARGO) clippy --manifest-path integration/fuzz/Cargo.toml --target-dir $(TARGET_DIR) --no-default-features -- -D warnings

sim: ## Run 10,000 seeds of the fault simulator
	$(CARGO) run --release -p simulator -- run --seeds 10000

sim-scale: ## Simulate wide-area networks of up to 100 nodes
	$(CARGO) run --release -p simulator -- scale

model: ## Check the safety rules exhaustively, on a model of four nodes; ARGS picks cases by name
	$(CARGO) run --locked --release -p model -- $(ARGS)

interop: ## Test with Fabric's own binaries, from the folder FABRIC_BIN
	@test -x "$(FABRIC_BIN)/peer" || { \
	  echo "make interop: set FABRIC_BIN to the folder of Fabric's binaries (peer, orderer, osnadmin, ...)" >&2; exit 1; }
	FABRIC_BIN="$(abspath $(FABRIC_BIN))" FABRIC_25_BIN="$(abspath $(FABRIC_25_BIN))" \
	  $(CARGO) test --locked -p network-tests --test interop --features interop

drill: ## Measure faults, overload and memory; ARGS choose the drills, as ARGS=--help explains
	$(CARGO) build --locked --release -p network-tests
	$(TARGET_DIR)/release/drill $(ARGS)

BUILD_SLOW_LINKS = $(if $(DELAY)$(MBIT),$(CARGO) build --locked --release -p slow-links)

bench: build ## Measure four nodes, and the stock orderer too if FABRIC_BIN is set; ARGS go to `mir-orderer bench`; DELAY=ms and MBIT=n slow the links; CONSENSUS=etcdraft
	$(BUILD_SLOW_LINKS)
	scripts/bench $(RELEASE) $(ARGS)

curve: build ## Plot latency against load in docs/latency.svg, with the stock orderer if FABRIC_BIN is set; DELAY=40 writes docs/latency-40ms.svg
	$(BUILD_SLOW_LINKS)
	scripts/curve $(RELEASE) docs/latency$(DELAY:%=-%ms)$(MBIT:%=-%mbit).svg

image: $(if $(filter $(RELEASE),$(BINARY)),build) ## Build the Docker image
	docker-compose/build-image $(IMAGE) $(BINARY)

up: image ## Start four nodes in Docker
	IMAGE=$(IMAGE) $(COMPOSE) up --detach orderer1 orderer2 orderer3 orderer4
	IMAGE=$(IMAGE) $(COMPOSE) run --rm --no-deps -T join
	@echo "The network is up. Try: $(COMPOSE) run --rm cli submit hello --wait"

down: ## Stop them, and keep their ledgers and keys
	$(COMPOSE) --profile peer --profile prometheus down

compose-test: IMAGE = mir-orderer:test
compose-test: image ## Check the image's defaults, and put the Docker network through a crash, a partition and a restart
	docker-compose/test-image $(IMAGE)
	IMAGE=$(IMAGE) docker-compose/test

dist: build ## Pack the binary and the manual into dist/
	scripts/dist $(RELEASE)

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-17s%s\n", $$1, $$2 }' Makefile
