GOLANGCI_LINT_VERSION := v2.15.0

TOOLS := $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/aqmd-tools
GOLANGCI_LINT := $(TOOLS)/golangci-lint-$(GOLANGCI_LINT_VERSION)/golangci-lint
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
UNIT := $(shell go list ./... | grep -v /e2e$$)
TEST_PACKAGES := gcc libc6-dev iproute2 iperf3 nftables ethtool procps util-linux

# Property tests draw the same cases on every run. Try others with "make test SEED=7".
SEED ?= 1
export RAPID_SEED := $(SEED)
export RAPID_NOFAILFILE := true

.PHONY: build demo test lint unit e2e fuzz charts test-packages clean
.NOTPARALLEL:

build:
	CGO_ENABLED=0 go build -trimpath -o bin/aqmd ./cmd/aqmd

demo: build
	$(SUDO) bin/aqmd demo

test: test-packages lint unit e2e

test-packages:
	scripts/install-packages $(TEST_PACKAGES)

lint: $(GOLANGCI_LINT)
	CGO_ENABLED=0 go build ./...
	go vet ./...
	$(GOLANGCI_LINT) run

unit:
	CGO_ENABLED=1 go test -race $(UNIT)

# Most of these tests wait on slow links, so several can share a core.
e2e:
	go test -count=1 -parallel 4 -timeout 30m -v ./e2e

charts:
	go run ./tools/charts docs/charts

FUZZTIME ?= 1m
fuzz:
	go test -run '^$$' -fuzz FuzzFrame -fuzztime $(FUZZTIME) ./packet
	go test -run '^$$' -fuzz FuzzWords -fuzztime $(FUZZTIME) ./qdisc

$(GOLANGCI_LINT):
	GOBIN=$(@D) go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(GOLANGCI_LINT_VERSION)

clean:
	rm -rf bin dist
