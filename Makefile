SHELL := bash
.SHELLFLAGS := -eu -o pipefail -c
.DEFAULT_GOAL := help
# Targets install tools into one folder, and each already uses every core.
.NOTPARALLEL:

# Pinned tools are installed here on demand. Checkouts may share the folder.
BIN ?= .bin
override BIN := $(abspath $(BIN))
export BIN
export PATH := $(BIN):$(PATH)
# Go's build cache goes by these two, so the linter, the tests and `make dist` share one compilation.
export GOFLAGS := $(shell go env GOFLAGS) -trimpath
export CGO_ENABLED := 0
# The linter runs go vet, so the tests need not.
GOFLAGS += -vet=off

# As root, PostgreSQL runs as another user, who may not reach this checkout.
SHARED_DATA ?= $(if $(filter 0,$(shell id -u)),/var/lib/weir-dev,.data/shared)
PKGS ?= ./...
# SQLite is translated C with locks of its own, and watching it for races makes embedded tests three times as slow.
# Its driver must stay watched: the linker shares its copy of sync.Map, and an unwatched one gives false races.
UNWATCHED := -race=false -d=checkptr=0
# The race detector needs cgo, and the programs that tests build do not.
RACE_TEST := env CGO_ENABLED=1 go test -exec 'env CGO_ENABLED=0' -timeout=20m -race \
  -gcflags='modernc.org/sqlite/lib=$(UNWATCHED)' -gcflags='modernc.org/libc/...=$(UNWATCHED)'
# These suites are slow under the race detector, and the black-box suite shows it the same server. UNRACED=none races all.
# They run in reverse order, which starts the longest first.
UNRACED ?= /(edge/(cli|console)|config/reconcile|core/meter|server/demo|test/(chaos|oracle|upgrade))$$
WITHSTORES := ./server/internal/test/testenv/cmd/withstores
BASELINE := proto/released.binpb
# These are the length and the seed of the random run of `make chaos`.
FOR ?= 5m
SEED ?= $(shell date +%s)

.PHONY: help
help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  %-16s %s\n", $$1, $$2 }' $(MAKEFILE_LIST)

.PHONY: run
run: build .data/token ## Serve in embedded mode; needs only Go
	@$(DEV_TOKEN) .bin/weir serve --data .data/embedded --show-token $(ARGS)

.PHONY: run-shared
run-shared: build stores .data/token ## Serve on a local PostgreSQL and Redis
	go build -o .bin/withstores $(WITHSTORES)
	@$(DEV_TOKEN) .bin/withstores --data "$(SHARED_DATA)" -- .bin/weir serve --show-token $(ARGS)

# A development server keeps its token, so that it can print it at every start.
DEV_TOKEN = WEIR_ADMIN_TOKEN="$${WEIR_ADMIN_TOKEN:-$$(cat .data/token)}"
.data/token:
	@mkdir -p .data
	@umask 077; echo "wt_$$(od -An -N20 -tx1 /dev/urandom | tr -d ' \n')" >$@

.PHONY: build
build: ## Build the server as .bin/weir
	go build -o .bin/weir ./server/cmd/weir

VERSION ?= $(shell git describe --tags --always --dirty)
PLATFORMS ?= linux/amd64 linux/arm64 darwin/amd64 darwin/arm64

.PHONY: dist
dist: venv-python deps-typescript ## Build the binaries and the SDKs' packages in dist/; narrow it with PLATFORMS=linux/amd64
	.ci/dist "$(VERSION)" $(PLATFORMS)

.PHONY: stores
stores: ## Install PostgreSQL and Redis if they are missing
	@.ci/install postgresql redis

.PHONY: test
test: ## Run the tests, but for the slow ones of integration and chaos
test: test-go

.PHONY: test-go
test-go: stores ## Run the Go tests; narrow them with PKGS=... and ARGS='-run ...'
	@.ci/install curl jq chromium pgbouncer faketime
	@.ci/tool buf
	@all=$$(go list $(PKGS)); status=0; \
	if raced=$$(grep -Ev '$(UNRACED)' <<<"$$all"); then go run $(WITHSTORES) -- $(RACE_TEST) $$raced $(ARGS) || status=1; fi; \
	if unraced=$$(grep -E '$(UNRACED)' <<<"$$all" | sort -r); then go run $(WITHSTORES) -- go test $$unraced $(ARGS) || status=1; fi; \
	exit $$status

.PHONY: bench
bench: build stores ## Run the benchmark; name the peers with ARGS='-envoy ... -gubernator ...'
	go -C server/bench run . -weir "$(CURDIR)/.bin/weir" $(ARGS)

.PHONY: chaos
chaos: build stores ## Run the long fault tests, and the black-box suite on Cluster, Sentinel, Valkey and PgBouncer
	@.ci/install curl jq pgbouncer faketime
	@.ci/tool buf valkey-server
	WEIR_BIN="$(CURDIR)/.bin/weir" WEIR_CHAOS_FOR=$(FOR) WEIR_CHAOS_SEED=$(SEED) \
	  go run $(WITHSTORES) -- go test -count=1 -timeout=0 -v ./server/internal/test/chaos $(ARGS)
	WEIR_ORACLE_FOR=$(FOR) WEIR_ORACLE_SEED=$(SEED) go run $(WITHSTORES) -- go test -count=1 -timeout=0 ./server/internal/test/oracle
	for topology in cluster sentinel valkey pgbouncer; do \
	  WEIR_TEST_TOPOLOGY=$$topology go run $(WITHSTORES) -- go test -count=1 -parallel=8 ./server/internal/test/blackbox; \
	done
	WEIR_TEST_TOPOLOGY=valkey go test -count=1 ./server/internal/core/meter/... ./server/internal/store/redisconn

.PHONY: lint
lint: ## Run every linter
lint: lint-proto
lint: lint-go

.PHONY: lint-proto
lint-proto:
	@.ci/tool buf
	"$(BIN)/buf" lint
	"$(BIN)/buf" format --diff --exit-code
	"$(BIN)/buf" breaking --against $(BASELINE)

.PHONY: baseline
baseline: ## Record today's protos as the released API, which lint then holds them to
	@.ci/tool buf
	"$(BIN)/buf" build --exclude-source-info --output $(BASELINE)

.PHONY: lint-go
lint-go:
	@.ci/tool golangci-lint
	"$(BIN)/golangci-lint" run $(PKGS)

lint: lint-bench
.PHONY: lint-bench
lint-bench:
	@.ci/tool golangci-lint
	cd server/bench && "$(BIN)/golangci-lint" run

.PHONY: format
format: ## Format the Go and proto files
	@.ci/tool buf golangci-lint
	"$(BIN)/buf" format --write
	"$(BIN)/golangci-lint" fmt

.PHONY: generate
generate: ## Generate the code, the OpenAPI document and docs/routes.md from proto/
generate: generate-proto

.PHONY: generate-proto
generate-proto: generators
	"$(BIN)/buf" generate
	"$(BIN)/buf" build --output - | go run ./server/internal/edge/openapi

.PHONY: check-generated
check-generated: generators ## Fail if the generated code is stale
	.ci/check-generated

.PHONY: generators
generators:
	@.ci/tool buf protoc-gen-go protoc-gen-go-vtproto protoc-gen-connect-go protoc-gen-es protoc-gen-py protoc-gen-connectrpc

PYTHON_VENV := sdk/python/.venv

.PHONY: venv-python
venv-python: ## Install the Python SDK's pinned test tools into sdk/python/.venv
	@cmp -s sdk/python/requirements-dev.txt $(PYTHON_VENV)/installed.txt || { \
	  echo "Installing $(PYTHON_VENV)" && python3 -m venv --clear $(PYTHON_VENV) && \
	  $(PYTHON_VENV)/bin/pip install --quiet --disable-pip-version-check --no-compile \
	    -r sdk/python/requirements-dev.txt && \
	  cp sdk/python/requirements-dev.txt $(PYTHON_VENV)/installed.txt; }

test: test-python
.PHONY: test-python
test-python: build venv-python ## Run the Python SDK's tests
	cd sdk/python && WEIR_BIN="$(CURDIR)/.bin/weir" .venv/bin/pytest --quiet --numprocesses 3

lint: lint-python
.PHONY: lint-python
lint-python: venv-python
	cd sdk/python && .venv/bin/ruff check && .venv/bin/ruff format --check && .venv/bin/mypy

TYPESCRIPT := sdk/typescript

.PHONY: deps-typescript
deps-typescript: ## Install the TypeScript SDK's pinned packages
	@cd $(TYPESCRIPT) && cmp -s package-lock.json node_modules/.installed || { \
	  echo "Installing $(TYPESCRIPT)/node_modules" && \
	  npm ci --ignore-scripts --no-audit --no-fund --loglevel=error && \
	  cp package-lock.json node_modules/.installed; }

test: test-typescript
.PHONY: test-typescript
test-typescript: build deps-typescript ## Run the TypeScript SDK's tests
	cd $(TYPESCRIPT) && WEIR_BIN="$(CURDIR)/.bin/weir" npm test

lint: lint-typescript
.PHONY: lint-typescript
lint-typescript: deps-typescript
	cd $(TYPESCRIPT) && npm run --silent lint

test: test-clients
.PHONY: test-clients
test-clients: venv-python deps-typescript ## Run the official OpenAI and Anthropic clients through the proxy
	$(RACE_TEST) -tags clients -run OfficialClients ./server/internal/edge/proxy

LITELLM := server/internal/edge/proxy/testdata/litellm

.PHONY: integration
integration: venv-python deps-typescript ## Run the slow tests: real LiteLLM, and every integration-* target
	@cmp -s $(LITELLM)/requirements.txt "$(BIN)/litellm/installed.txt" || { \
	  echo "Installing $(BIN)/litellm" && python3 -m venv --clear "$(BIN)/litellm" && \
	  "$(BIN)/litellm/bin/pip" install --quiet --disable-pip-version-check --no-compile -r $(LITELLM)/requirements.txt && \
	  cp $(LITELLM)/requirements.txt "$(BIN)/litellm/installed.txt"; }
	WEIR_LITELLM="$(BIN)/litellm/bin/litellm" go test -count=1 -tags integration -run LiteLLM ./server/internal/edge/proxy

OIDC := server/internal/test/testenv/testdata/oidc

.PHONY: deps-oidc
deps-oidc: ## Install the OpenID provider that the integration tests run
	@cd $(OIDC) && cmp -s package-lock.json node_modules/.installed || { \
	  echo "Installing $(OIDC)/node_modules" && \
	  npm ci --ignore-scripts --no-audit --no-fund --loglevel=error && \
	  cp package-lock.json node_modules/.installed; }

integration: integration-identity
.PHONY: integration-identity
integration-identity: stores deps-oidc ## Admit the JWTs of a real OpenID provider
	go run $(WITHSTORES) -- go test -count=1 -tags integration -run RealProvider ./server/internal/test/blackbox

CONTRACT := server/internal/test/contract

integration: integration-contract
.PHONY: integration-contract
integration-contract: stores ## Run schemathesis and Baseten's client; go deeper with ARGS='-seed 7 -examples 200'
	@cmp -s $(CONTRACT)/testdata/requirements.txt "$(BIN)/contract/installed.txt" || { \
	  echo "Installing $(BIN)/contract" && python3 -m venv --clear "$(BIN)/contract" && \
	  "$(BIN)/contract/bin/pip" install --quiet --disable-pip-version-check --no-compile -r $(CONTRACT)/testdata/requirements.txt && \
	  cp $(CONTRACT)/testdata/requirements.txt "$(BIN)/contract/installed.txt"; }
	go run $(WITHSTORES) -- go test -count=1 -timeout=1h -tags integration ./$(CONTRACT) $(ARGS)

lint: lint-contract
.PHONY: lint-contract
lint-contract: venv-python
	$(PYTHON_VENV)/bin/ruff check --config sdk/python/pyproject.toml $(CONTRACT)
	$(PYTHON_VENV)/bin/ruff format --check --config sdk/python/pyproject.toml $(CONTRACT)

integration: integration-envoy
.PHONY: integration-envoy
integration-envoy: stores venv-python ## Run the hook in a real Envoy
	@.ci/install curl
	@.ci/tool envoy
	go run $(WITHSTORES) -- go test -count=1 -tags integration -run TestEnvoy ./server/internal/edge/proxy

integration: integration-sign-in
.PHONY: integration-sign-in
integration-sign-in: stores deps-oidc ## Sign in to the console in Chromium, through a real OpenID provider
	@.ci/install chromium
	go run $(WITHSTORES) -- go test -count=1 -tags integration -run SignsInThroughARealProvider ./server/internal/edge/console

integration: integration-shipping
.PHONY: integration-shipping
integration-shipping: stores venv-python deps-typescript ## Follow the pages on installing and deploying; the image needs Linux and root
	@.ci/install curl buildah promtool
	@.ci/tool helm kubernetes-validate
	go test -count=1 -timeout=30m -tags integration ./server/internal/test/shipping $(ARGS)

test: test-readers
.PHONY: test-readers
test-readers: build venv-python deps-typescript ## Check that the three SDKs read generated replies alike
	cd $(TYPESCRIPT) && npm run --silent build
	WEIR_BIN="$(CURDIR)/.bin/weir" go test -count=1 -tags clients -run ThreeReaders ./sdk/go

test: test-released
.PHONY: test-released
test-released: build venv-python deps-typescript ## Run the released SDKs against today's server
	WEIR_BIN="$(CURDIR)/.bin/weir" go test -count=1 -tags clients -run ReleasedSDKs ./server/internal/test/upgrade
