# Each target installs the Debian packages that it lacks, and uses sudo only for that and for namespaces.

BUILD_PACKAGES := build-essential clang llvm libelf-dev zlib1g-dev pkg-config
# The programs must also build with this one, which is the latest that apt knows.
NEW_CLANG      := $(or $(shell apt-cache pkgnames clang- 2>/dev/null | grep -xE 'clang-(19|[2-9][0-9])' | sort | tail -n 1),clang-19)
DEMO_PACKAGES  := iproute2 iputils-ping traceroute iperf3
PEER_PACKAGES  := $(DEMO_PACKAGES) frr bird2 ethtool libbpf-dev
TEST_PACKAGES  := $(PEER_PACKAGES) nftables iptables tshark tcpdump socat prometheus systemd ipvsadm keepalived \
	strace conntrack pmacct chromium $(NEW_CLANG)
LINT_PACKAGES  := shellcheck python3-venv
BENCH_PACKAGES := $(PEER_PACKAGES) dpdk dpdk-dev valgrind nftables conntrack

TARGET  := $(or $(CARGO_TARGET_DIR),target)
# The profile of `make build`, `make demo` and `make deb`: release or dev.
PROFILE := release
CROWFLY := $(TARGET)/$(PROFILE:dev=debug)/crowfly

# cargo builds as the user, and runs what it built as root.
ifneq ($(shell id -u),0)
SUDO    := sudo
AS_ROOT := --config "target.'cfg(all())'.runner = ['sudo', '--preserve-env']"
endif

# The tests that are ignored need CROWFLY_TEST_DATA, or have a name that says that they take long or need the guest.
ifneq ($(shell cargo nextest --version 2>/dev/null),)
RUN_TESTS := cargo nextest run --locked $(AS_ROOT) $(if $(CROWFLY_TEST_DATA),--run-ignored all)
else
RUN_TESTS := cargo test --locked --no-fail-fast $(AS_ROOT) -- --test-threads 4 --skip long_ --skip guest:: \
	$(if $(CROWFLY_TEST_DATA),--include-ignored)
endif

.PHONY: build demo web web-tools test lint bench soak test-vm deb toolchain test-packages

build: toolchain
	cargo build --locked --profile $(PROFILE)

demo: build
	@.ci/install $(DEMO_PACKAGES)
	@$(SUDO) $(CROWFLY) lab config/labs/demo.yaml --name demo -- config/labs/demo.sh

web: build
	@.ci/install $(DEMO_PACKAGES)
	@$(SUDO) $(CROWFLY) lab config/labs/demo.yaml --name demo -- config/labs/web.sh

test: toolchain web-tools
	@.ci/install $(TEST_PACKAGES)
	@$(SUDO) true
	$(RUN_TESTS)

lint: toolchain web-tools
	@.ci/install $(LINT_PACKAGES)
	cargo fmt --check
	cargo fmt --check --manifest-path tests/fuzz/.package/Cargo.toml
	cargo clippy --locked -- -D warnings
	cargo clippy --locked --all-targets -- -D warnings
	cargo clippy --all-targets --manifest-path tests/fuzz/.package/Cargo.toml --target-dir $(TARGET) -- -D warnings
	git grep -lzE '^#!.*[/ ](ba)?sh$$' -- ':!*.md' | xargs -0 shellcheck -x
	bench/trex/check.sh
	npm run --silent --prefix web lint

# `make bench SUITES=recovery` runs only the suites named.
bench: toolchain
	@.ci/install $(BENCH_PACKAGES)
	cargo bench --locked $(AS_ROOT) --bench bench -- $(SUITES)

soak: toolchain
	@.ci/install $(TEST_PACKAGES)
	cargo test --locked $(AS_ROOT) --test forwarding -- --ignored long_soak

test-vm: toolchain
	@.ci/install $(TEST_PACKAGES)
	tests/vm/run.sh

deb: build
	@.ci/install dpkg-dev
	config/debian/build.sh $(CROWFLY) $(TARGET)

# At once, as two stages that run side by side cannot both install.
test-packages: web-tools
	@.ci/install $(TEST_PACKAGES) $(LINT_PACKAGES)
	@tests/vm/fetch.sh

# For the page's tests and linters.
web-tools:
	@command -v npm >/dev/null || .ci/install nodejs npm
	@cmp -s web/package-lock.json web/node_modules/installed.json || \
		{ npm ci --silent --prefix web && cp web/package-lock.json web/node_modules/installed.json; }

toolchain:
	@command -v cargo >/dev/null || { echo "crowfly needs Rust 1.95 or later: see https://rustup.rs" >&2; exit 1; }
	@.ci/install $(BUILD_PACKAGES)
