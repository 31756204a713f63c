GOLANGCI_LINT_VERSION := v2.15.0
NFPM_VERSION := v2.48.0
ESLINT_VERSION := 9.39.1
ESLINT_GLOBALS_VERSION := 16.5.0

TOOLS := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/aqmd-tools
GOLANGCI_LINT := $(TOOLS)/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint
NFPM := $(TOOLS)/nfpm-$(NFPM_VERSION)/nfpm
ESLINT_MODULES := $(TOOLS)/eslint-$(ESLINT_VERSION)/node_modules
ESLINT := $(ESLINT_MODULES)/.bin/eslint
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
# The objects are checked in, and "make lint" holds them against what this compiler of Debian 12 gives.
CLANG := clang-14
BPF := internal/detour/bpf
BPF_FLAGS = -mcpu=v3 -Wall -Wextra -Werror -idirafter /usr/include/$$($(CLANG) -print-multiarch)
# Otherwise clang joins two branches that read different fields into one with a varying offset, which Linux 6.1 refuses without CAP_PERFMON.
BPF_FLAGS += -mllvm -simplifycfg-sink-common=false
BPF_PACKAGES := $(CLANG) llvm-14 clang-tidy-14 clang-format-14 libbpf-dev linux-libc-dev
UNIT = $(shell go list ./... | grep -vE '/(e2e|autorate|qdisc)$$')
LONG_SIMULATIONS := RandomHomes|AYear|LinuxsTCP|ChartsInTheDocs|EveryScenario
SLOW_TESTS := Homes|NoHarm
TEST_PACKAGES := gcc libc6-dev iproute2 iperf3 nftables ethtool procps util-linux dnsmasq-base udhcpc prometheus nodejs chromium iputils-ping
KERNEL_PACKAGES := iproute2 iputils-ping nftables ethtool util-linux wireguard-tools ppp pppoe
RELEASE_PACKAGES := debootstrap systemd-container buildah qemu-user rpm git iputils-ping busybox-static

# The latest tag, or 0.0.0, and the commits since.
VERSION ?= $(shell git describe --tags --match 'v[0-9]*' 2>/dev/null | sed 's/^v//; s/-/+/; s/-/./' | grep . || echo 0.0.0+$$(git rev-list --count HEAD))
ARCHITECTURES ?= amd64 arm64 armv7 mipsle
DIST ?= dist

# Property tests draw the same cases on every run. Try others with "make test SEED=7".
SEED ?= 1
export RAPID_SEED := $(SEED)
export RAPID_NOFAILFILE := true

.PHONY: bench-cpus bpf lint-bpf lint-shell test-cpus dashboard bench bench-cost bench-speed bench-marks bench-tool dist test-release test-kernels test-links soak build demo quick long-tests test lint unit e2e fuzz charts record-tcp test-packages clean
.NOTPARALLEL:

build:
	CGO_ENABLED=0 go build -trimpath -o bin/aqmd ./cmd/aqmd

demo: build
	$(SUDO) bin/aqmd demo

test: test-packages
	@scripts/summarize lint unit e2e

# For use between commits: the type checker, and the tests that need no real traffic and take little time.
quick:
	go vet ./...
	go test -skip '$(LONG_SIMULATIONS)|$(SLOW_TESTS)' $$(go list ./... | grep -v /e2e$$)

long-tests:
	@echo '$(LONG_SIMULATIONS)|$(SLOW_TESTS)'

test-packages:
	scripts/install-packages $(TEST_PACKAGES)

bpf:
	scripts/install-packages $(BPF_PACKAGES)
	BPF2GO_CC=$(CLANG) BPF2GO_CFLAGS="$(BPF_FLAGS)" go generate ./$(BPF)

lint-bpf:
	scripts/install-packages $(BPF_PACKAGES)
	clang-format-14 --dry-run --Werror $(BPF)/*.[ch]
	clang-tidy-14 --quiet $(BPF)/programs.c -- -target bpf -O2 $(BPF_FLAGS)
	BPF2GO_CC=$(CLANG) BPF2GO_CFLAGS="$(BPF_FLAGS)" scripts/check-generated $(BPF)

lint-shell:
	scripts/install-packages shellcheck
	shellcheck .ci/run $(filter-out scripts/show-failures,$(wildcard scripts/*)) packaging/build packaging/openwrt/build packaging/openwrt/init packaging/openwrt/pack packaging/luci/build packaging/luci/rpc packaging/luci/refresh

lint: lint-bpf lint-shell $(GOLANGCI_LINT) $(ESLINT)
	CGO_ENABLED=0 go build ./...
	go vet ./...
	$(GOLANGCI_LINT) run
	$(GOLANGCI_LINT) run --build-tags router --tests=false ./cmd/aqmd
	NODE_PATH=$(ESLINT_MODULES) $(ESLINT) e2e internal packaging

# The long simulations would take minutes under the race detector. Those of the queues and the automatic rate start no goroutine.
unit:
	CGO_ENABLED=1 go test -v -race -skip '$(LONG_SIMULATIONS)' $(UNIT)
	go test -v -run '$(LONG_SIMULATIONS)' ./internal/daemon ./internal/history ./internal/sim/... ./cmd/aqmd
	go test -v ./qdisc ./internal/autorate
	node --test packaging/luci/app.test.cjs

# Most of these tests wait on slow links, so several can share a core.
e2e:
	go test -count=1 -parallel 4 -timeout 30m -v ./e2e

dist: build $(NFPM)
	NFPM=$(NFPM) packaging/build $(DIST) $(VERSION) $(ARCHITECTURES)

# Packages under real systemd, the image, a fresh clone and other processors.
test-release: test-packages
	scripts/install-packages $(RELEASE_PACKAGES)
	go test -count=1 -timeout 90m -v -tags release -run Release ./e2e

# Each set-up without aqmd and with it, under Debian's kernels in QEMU.
KERNELS ?= 6.12 6.1.0-50
test-kernels:
	@scripts/summarize $(addprefix kernel-,$(KERNELS))

test-links: test-kernels

kernel-%: build
	scripts/install-packages $(KERNEL_PACKAGES)
	CGO_ENABLED=0 go test -c -tags kernels -o bin/e2e.test ./e2e
	CGO_ENABLED=0 go test -c -o bin/bpf.test ./$(BPF)
	scripts/guest --icount --kernel $* --timeout 3000 scripts/test-kernel $(CURDIR)/bin $(TESTFLAGS)

# Real traffic on the processors of routers, with 128 MB, under Debian's 6.1 in QEMU.
CPUS ?= arm64 armhf mipsel
GOARCH_arm64 := arm64
GOARCH_armhf := arm
GOARCH_mipsel := mipsle
test-cpus:
	@scripts/summarize $(addprefix cpu-,$(CPUS))

router-%:
	scripts/cross-build $(GOARCH_$*) bin/$*/aqmd -tags router,nethttpomithttp2 -ldflags "-s -w"

cpu-%: router-%
	scripts/cpu-guest --arch $* --icount --memory 128 --timeout 1800 --copy bin/$*/aqmd --copy scripts/cpu-helpers scripts/test-cpu

SOAK ?= 10m
soak: test-packages
	go test -count=1 -timeout 0 -v -tags soak -run Soak ./e2e -soak $(SOAK)

# Both parts fail if a figure misses its mark, and need a quiet machine.
bench: bench-speed bench-marks

bench-marks: test-packages
	$(SUDO) go test -count=1 -parallel 2 -timeout 30m -v ./e2e -marks

bench-tool: build
	$(SUDO) scripts/install-packages iperf3 ethtool nftables tcpdump
	CGO_ENABLED=0 go build -o bin/bench ./tools/bench

# Instructions and ping beside the kernel's cake, in QEMU. A busy machine does not change the figures.
COST ?= cost cake
bench-cost: bench-tool
	scripts/guest --icount --timeout 3000 scripts/bench-cost $(CURDIR)/bin "$(COST)" $(BENCH)

# The same comparison of cost on 32-bit ARM and on MIPS. The numbers are the rate in Mbit/s and the most times cake's cost.
# QEMU 7.2 itself hangs in about one MIPS run of three. Only that status, 125, is tried again.
bench-cpus: router-armhf router-mipsel
	scripts/cpu-guest --arch armhf --icount --copy bin/armhf/aqmd --copy scripts/cpu-helpers scripts/bench-cpu 20 2.5
	for try in 1 2 3 4; do \
		scripts/cpu-guest --arch mipsel --icount --timeout 240 --copy bin/mipsel/aqmd --copy scripts/cpu-helpers scripts/bench-cpu 5 5; \
		status=$$?; [ $$status = 125 ] || break; \
	done; exit $$status

bench-speed: bench-tool
	$(SUDO) bin/bench $(BENCH)
	go test -run '^$$' -bench . -benchtime 0.3s ./qdisc ./shaper ./internal/sim

dashboard:
	go run ./tools/dashboard >configs/grafana/dashboards/aqmd.json

charts: build
	PATH="$(CURDIR)/bin:$$PATH" scripts/charts bin/charts
	cp bin/charts/charts/*.svg docs/charts

# Linux's own TCP through its own disciplines, which the simulator's tests are held against. It takes half an hour.
record-tcp:
	scripts/install-packages iproute2 ethtool
	CGO_ENABLED=0 go build -o bin/recordtcp ./tools/recordtcp
	printf '%s\n' 0 1 | xargs -P 2 -I PART sh -c 'scripts/guest --icount --timeout 7200 scripts/record-tcp $(CURDIR)/bin -part PART -parts 2 >bin/tcp-PART.csv'
	(echo qdisc,rate,rtt,flows,tcp,ecn,median,p99,goodput,dropped_share; sort -t, -k2,2V -k1,1 -k3,3V -k4,4n bin/tcp-[01].csv) >testdata/tcp/linux-6.12.csv

FUZZTIME ?= 1m
fuzz:
	go test -run '^$$' -fuzz FuzzFrame -fuzztime $(FUZZTIME) ./packet
	go test -run '^$$' -fuzz FuzzWords -fuzztime $(FUZZTIME) ./qdisc
	go test -run '^$$' -fuzz FuzzDatagram -fuzztime $(FUZZTIME) ./internal/traffic/call
	go test -run '^$$' -fuzz FuzzTCP -fuzztime $(FUZZTIME) ./internal/traffic/names
	go test -run '^$$' -fuzz FuzzQUIC -fuzztime $(FUZZTIME) ./internal/traffic/names
	go test -run '^$$' -fuzz FuzzDNS -fuzztime $(FUZZTIME) ./internal/traffic/names
	go test -run '^$$' -fuzz FuzzLeases -fuzztime $(FUZZTIME) ./internal/daemon/leases
	go test -run '^$$' -fuzz FuzzList -fuzztime $(FUZZTIME) ./internal/config/domains
	go test -run '^$$' -fuzz FuzzHours -fuzztime $(FUZZTIME) ./internal/config/hours

$(GOLANGCI_LINT):
	GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

$(ESLINT):
	command -v npm >/dev/null || scripts/install-packages npm
	npm install --silent --no-audit --no-fund --prefix $(dir $(ESLINT_MODULES)) \
		eslint@$(ESLINT_VERSION) @eslint/js@$(ESLINT_VERSION) globals@$(ESLINT_GLOBALS_VERSION)

$(NFPM):
	GOBIN=$(@D) go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)

clean:
	rm -rf bin dist
