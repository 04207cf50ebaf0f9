SHELL := bash
.SHELLFLAGS := -euo pipefail -c
.DEFAULT_GOAL := help
.NOTPARALLEL:
MAKEFLAGS += --no-print-directory

export CGO_ENABLED := 0
# grpcnotrace leaves out debugging pages that nothing serves, and that every command would set up.
export GOFLAGS := -buildvcs=false -trimpath -tags=grpcnotrace
export CRI_OCI_TEST_BIN := $(CURDIR)/bin
export CRI_OCI_TEST_TOOLS ?= $(or $(XDG_CACHE_HOME),$(HOME)/.cache)/cri-oci

MODULE := github.com/cri-oci/cri-oci
COMMIT := $(shell git rev-parse --short=12 HEAD 2>/dev/null)
LDFLAGS := -X $(MODULE)/internal/version.Commit=$(COMMIT)
# Every build tag in the tree, so that lint sees all files.
TAGS := failpoints,debian,installed,vm,kube
INSTALL := test/tools/install

# All is built as the user. Only what is run through AS_ROOT is root's.
SUDO := $(if $(filter 0,$(shell id -u)),,sudo)
PASSED_ON := PATH CRI_OCI_TEST_BIN CRI_OCI_TEST_TOOLS CRI_OCI_TEST_CGROUP_DRIVER
AS_ROOT = $(SUDO) env $(foreach name,$(PASSED_ON),'$(name)=$($(name))')
GO_TEST = go test -exec "$(AS_ROOT)" -count=1 -timeout=30m
# TALLY reads `go test -json`. GATED also holds it to the counts in test/expected.txt.
TALLY := bin/tally
GATED = $(TALLY) -expect test/expected.txt $(TALLY_FLAGS)

.PHONY: help
help: ## List these targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / { printf "  make %-22s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

.PHONY: build
build: ## Build bin/cri-oci
	go build -ldflags '$(LDFLAGS)' -o bin/cri-oci ./cmd/cri-oci

PREFIX ?= /usr/local
.PHONY: install
install: build ## Install the binary, its unit, configuration and completions; takes PREFIX= and DESTDIR=
	@deploy/install '$(PREFIX)' '$(DESTDIR)'

.PHONY: dist
dist: build ## Build tarballs, .deb and .rpm for amd64 and arm64 into dist/; VERSION= overrides the version
	@$(INSTALL) tools nfpm
	@rm -rf dist
	@deploy/dist dist amd64 arm64

.PHONY: demo
demo: build bin/probe bin/demo ## Run a web-server pod on a private node; IMAGE= runs another image
	@$(INSTALL) packages demo $${IMAGE:+copy}
	@$(INSTALL) tools critools
	@test/demo/with-image "$${IMAGE-}" $(AS_ROOT) bin/demo

.PHONY: test
test: test-programs tools ## Run all tests; PKG=./oci/... and RUN=regexp narrow them
	@$(GO_TEST) -json $${RUN:+-run "$$RUN"} $(or $(PKG),./...) | $(if $(RUN),$(TALLY),$(GATED) $(if $(PKG),-partial))

.PHONY: test-race
test-race: test-programs tools ## Run the tests outside test/ with the race detector
	@CGO_ENABLED=1 $(GO_TEST) -json -race $$(go list ./... | grep -v '^$(MODULE)/test/') | $(GATED) -partial

.PHONY: test-nginx
test-nginx: test-programs tools $(CRI_OCI_TEST_TOOLS)/debian-nginx.tar ## Run Debian's nginx from docker-registry through crictl
	@$(GO_TEST) -json -tags debian ./test/e2e/nginx | $(TALLY) -passed 1

.PHONY: test-install
test-install: test-programs ## Install a clone of the last commit, delete the clone, and run a pod
	@$(INSTALL) packages node
	@test/deploy/install-a-clone '$(CURDIR)/bin/installed'
	@$(GO_TEST) -json -tags installed -run Installed ./test/deploy | $(TALLY) -passed 1

MACHINES ?= v2 hybrid selinux power arm64
.PHONY: test-vm
test-vm: build bin/testnode bin/tally ## Test systemd, cgroup v2, AppArmor, SELinux, arm64 and the .deb in qemu; MACHINES=v2 narrows it
	@$(INSTALL) packages debian vm
	@$(INSTALL) tools cni critools nfpm
	@$(foreach arch,$(if $(filter-out arm64,$(MACHINES)),amd64) $(filter arm64,$(MACHINES)), \
		$(SUDO) test/vm/image $(arch) bin/testnode '$(CRI_OCI_TEST_TOOLS)/vm/$(arch)';)
	@test/vm/run $(MACHINES) | $(TALLY) -expect test/vm/expected.txt -strict $(if $(filter file,$(origin MACHINES)),,-partial) $(TALLY_FLAGS)

.PHONY: chaos
chaos: test-programs tools ## Run 10,000 pods through 500 random kills; CHAOS='-seed 2 -pods 500 -kills 50' varies it
	$(GO_TEST) -timeout=4h -v ./test/chaos -pods 10000 -kills 500 $(CHAOS)

FUZZTIME ?= 30s
.PHONY: fuzz
fuzz: ## Fuzz each target for FUZZTIME=30s; RUN=regexp narrows them, by folder or name
	@test/fuzz '$(FUZZTIME)' "$${RUN-}" "$(AS_ROOT)"

.PHONY: critest
critest: test-programs tools ## Run critest alone; FOCUS=regexp narrows it
	$(GO_TEST) -v ./test/critest $${FOCUS:+-focus "$$FOCUS"}

.PHONY: critest-containerd
critest-containerd: test-programs tools ## Check critest's stand-in images on containerd
	$(GO_TEST) -v ./test/critest -containerd $${FOCUS:+-focus "$$FOCUS"}

RUNTIME ?= cri-oci
.PHONY: cluster
cluster: kube-programs ## Start Kubernetes with two nodes; here and below, RUNTIME=containerd runs the peer
	@$(AS_ROOT) bin/cluster -runtime $(RUNTIME) up bin/cluster.d

.PHONY: cluster-down
cluster-down: bin/cluster ## End that cluster
	@$(AS_ROOT) bin/cluster down bin/cluster.d

.PHONY: test-kube
test-kube: kube-programs ## Test a cluster through its API server; RUN=regexp narrows it
	@$(GO_TEST) -json -tags kube -parallel 8 $${RUN:+-run "$$RUN"} ./test/kube -runtime $(RUNTIME) | $(TALLY) $(if $(RUN),,-passed 51)

.PHONY: test-kube-conformance
test-kube-conformance: kube-programs ## Run Kubernetes' own node conformance specs; FOCUS=regexp narrows them
	@$(INSTALL) packages e2e
	@$(INSTALL) tools kubee2e
	@$(GO_TEST) -json -tags kube -timeout=2h ./test/kube/conformance -runtime $(RUNTIME) $${FOCUS:+-focus "$$FOCUS"} | $(TALLY) $(if $(FOCUS),,-passed 246)

.PHONY: bench-kube
bench-kube: kube-programs ## Time 100 pods from creation to Ready, beside containerd; BENCH='-pods 20 -rounds 1' varies it
	@$(AS_ROOT) bin/cluster $(BENCH) time

.PHONY: expected
expected: TALLY_FLAGS := -update
expected: test ## Run the tests, and record their counts in test/expected.txt

.PHONY: bench
bench: build bin/probe bin/bench tools $(CRI_OCI_TEST_TOOLS)/debian-nginx.tar ## Measure beside containerd and runc; BENCH='-rows start,exec' narrows it
	@$(AS_ROOT) bin/bench -chart bin/bench.svg $(BENCH)

.PHONY: lint
lint: ## Run go vet and golangci-lint, with and without the build tags
	@$(INSTALL) tools lint
	go vet ./...
	go vet -tags $(TAGS) ./...
	'$(CRI_OCI_TEST_TOOLS)/bin/golangci-lint' run ./...
	'$(CRI_OCI_TEST_TOOLS)/bin/golangci-lint' run --build-tags $(TAGS) ./...

.PHONY: tools
tools: ## Install the Debian packages and pinned tools that tests use
	@$(INSTALL) packages node test cc
	@$(INSTALL) tools cni critools containerd runc runtimetools crane

.PHONY: clean
clean: ## Remove what was built, but not the pinned tools
	rm -rf bin dist

# Go knows when these are up to date, so they are always asked for.
.PHONY: test-programs bin/cri-oci-failpoints bin/probe bin/testnode bin/tally bin/demo bin/bench
test-programs: build bin/cri-oci-failpoints bin/probe bin/testnode bin/tally
.PHONY: kube-programs bin/cluster
kube-programs: build bin/probe bin/tally bin/cluster
	@$(INSTALL) packages node cc kube
	@$(INSTALL) tools cni critools containerd runc kube
bin/cri-oci-failpoints:
	@go build -tags failpoints -o $@ ./cmd/cri-oci
bin/probe:
	@go build -ldflags '-s -w' -o $@ ./test/internal/probe
bin/testnode:
	@go build -o $@ ./internal/testnode/cmd/testnode
bin/tally bin/demo bin/bench bin/cluster:
	@go build -o $@ ./test/$(@F)

$(CRI_OCI_TEST_TOOLS)/debian-nginx.tar: | bin/testnode
	@$(INSTALL) packages debian
	$(SUDO) test/tools/debian-root bin/testnode '$@'
