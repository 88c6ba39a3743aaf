GO ?= go
VERSION ?= $(shell git describe --tags --match 'v[0-9]*' --dirty 2>/dev/null || echo v0.0.0+git.$$(git rev-parse --short HEAD 2>/dev/null || echo unknown))
FUZZTIME ?= 10s
ENGINES ?= 15 16 17 18
STATEMENTS ?= 200000
SEED ?= 1
KILLS ?= 200

# pg_query's C sources define a function that macOS has from 15.4 on.
ifeq ($(shell uname -s),Darwin)
ifeq ($(shell sw_vers -productVersion | awk -F. '{print ($$1 * 100 + $$2 >= 1504)}'),1)
export CGO_CFLAGS ?= -O2 -g -DHAVE_STRCHRNUL
endif
endif

ARITHMETIC = ./internal/crypto/mont ./internal/crypto/block ./internal/crypto/gcm ./internal/crypto/xor ./internal/crypto/paillier/...
# Tests with Concurrent in their name run again under the race detector.
RACY = $(sort $(dir $(shell grep -rlE --include='*_test.go' '^func Test\w*Concurrent' .)))
# These run again through the tunnel, as with an engine on another machine.
TUNNELLED = Copy|Generated|Grants|Held|Reads|Sessions|Upserts

.PHONY: build demo test test-asan test-engines test-generated test-clients test-ceph cluster bench-ceph lint format generate check-generated fuzz crash soak bench bench-full dist clean setup setup-tests

build: ## Build bin/pgslrq
	@scripts/install compiler
	$(GO) build -ldflags '-X main.version=$(VERSION)' -o bin/pgslrq ./cmd/pgslrq

setup: ## Install a C compiler, and PostgreSQL's binaries and headers, if they are missing
	@scripts/install compiler postgresql

setup-tests: setup
	@scripts/install contrib

demo: setup build ## Encrypt a table, query it, and show what each cloud saw
	bin/pgslrq demo

test: setup-tests ## Run the tests
	$(GO) test -timeout 30m ./...
	$(GO) test -timeout 30m ./test/sql -oblivious
	$(GO) test -timeout 30m ./test/sql -nofeed -run '$(TUNNELLED)'
	$(GO) test -tags purego $(ARITHMETIC)
	$(GO) test -timeout 30m -race -run Concurrent $(RACY)

test-asan: setup-tests ## Run the SQL and wire tests with the extension under AddressSanitizer
	scripts/asan $(GO) test -timeout 60m -count 1 ./test/sql ./proxy

test-engines: setup-tests ## Run the SQL and wire tests on each PostgreSQL in ENGINES
	set -e; for major in $(ENGINES); do scripts/install postgresql-$$major; bin=$$(scripts/pg-bin $$major); PGSLRQ_PG_BIN=$$bin $(GO) test -timeout 30m -count 1 ./test/sql ./proxy; done

test-generated: setup ## Compare STATEMENTS random statements with the oldest and the newest of ENGINES
	GO=$(GO) scripts/compare $(STATEMENTS) $(SEED) $(sort $(firstword $(ENGINES)) $(lastword $(ENGINES)))

test-clients: setup-tests ## Compare real drivers and tools with plain PostgreSQL
	@scripts/install clients
	cd test/clients/testdata/node && npm ci --no-audit --no-fund
	$(GO) test -timeout 30m -count 1 -tags clients ./test/clients

test-ceph: setup ## Run the store's tests on Ceph
	@scripts/install ceph
	scripts/ceph-cluster run $(GO) test -timeout 20m -count 1 -skip '^Test(Bolt|Postgres)' ./internal/cloud/store ./internal/cloud/store/bucket

lint: setup ## Check the format of all Go and C code, and run the linters on it
	@scripts/install c-lint
	scripts/lint

format: ## Format all Go and C code
	@scripts/install compiler c-lint
	gofmt -w .
	clang-format -i internal/sql/extension/src/*.[ch]

generate: ## Regenerate the assembly and the gRPC code
	@scripts/install protoc
	scripts/generate

check-generated: ## Fail if a generated file is stale
	@scripts/install protoc
	scripts/generate -check

fuzz: setup ## Fuzz each target for FUZZTIME
	scripts/fuzz $(FUZZTIME)

crash: setup-tests ## Kill backends, writes, builds, ALTERs, backups, restores, migrations and upgrades, KILLS times
	$(GO) test -count 1 -timeout 6h -v ./test/deploy -run Crash -kills $(KILLS)

cluster: setup ## Kill an OSD, the gateway, a DSP and the primary of a deployment on Ceph and Patroni
	@scripts/install ceph patroni
	scripts/ceph-cluster run scripts/patroni-cluster run $(GO) test -count 1 -timeout 60m -v -tags cluster ./test/deploy -run Cluster

soak: setup ## Run 32 mixed clients for ten minutes
	$(GO) test -count 1 -timeout 20m -v ./test/deploy -run Soak -soak 10m

bench: setup ## Measure the product beside its baselines, in a few minutes
	@scripts/install pgbouncer
	$(GO) run ./bench $(BENCHFLAGS)

bench-full: setup ## Run all of the experiments
	@scripts/install pgbouncer
	$(GO) run ./bench -full $(BENCHFLAGS)

bench-ceph: setup ## Measure a store on Ceph beside one in a file
	@scripts/install ceph
	scripts/ceph-cluster run $(GO) run ./bench -full $(BENCHFLAGS) bucket

dist: setup build ## Build an archive and, on Debian, a .deb, in dist/
	scripts/dist $(VERSION)

clean: ## Remove what was built
	rm -rf bin dist test/clients/testdata/node/node_modules

.PHONY: help
help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "%-16s %s\n", $$1, $$2}' Makefile
