PYTHON ?= python3
VENV ?= .venv

BIN = $(VENV)/bin
SPLITPLAN = "$(BIN)/splitplan"
flag = $(if $(2),$(1) "$(2)")

# Each target installs only what it needs, the first time. scripts/install.py says what the needs are.
need = (test -x "$(BIN)/python" || $(PYTHON) -m venv "$(VENV)") && "$(BIN)/python" scripts/install.py $(1)
FOR_MODEL = $(if $(filter timm:%,$(MODEL)),timm) $(if $(filter hf:%,$(MODEL)),hf) $(if $(wildcard $(MODEL)/bundle.json),onnx)
FOR_VIDEO = $(if $(DATA),$(if $(wildcard $(DATA)/.),,video))
FOR_CLUSTER = $(if $(filter --scheduler%,$(ARGS)),cluster)

# The paper's algorithm runs beside ours on the paper's network, and not on one that was changed or swapped.
OTHER_NETWORK = $(filter-out paper data/scenarios/paper.yaml,$(SCENARIO))$(filter --set%,$(ARGS))
BESIDE ?= $(if $(OTHER_NETWORK),,li-gd)

.PHONY: help setup data profile train optimize compare reproduce test test-slow zoo installs lint bench

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "  make %-10s %s\n", $$1, $$2}' Makefile
	@echo
	@echo "  VENV=path reuses an environment. ARGS='...' passes more flags to the command."

setup: ## Install everything into .venv; the targets below install only what they need
	@$(call need,profiling dev)

data: ## Download CIFAR-10 to data/cifar10, or to DATA=dir
	@$(call need,planning)
	@$(SPLITPLAN) data $(call flag,--data,$(DATA)) $(ARGS)

# Its times are for planning, which takes them from torch. Timing a server's engine too would take half as long again.
profile: export SPLITPLAN_ENGINE ?= torch
profile: ## Profile MODEL=nin|yolov2-tiny|vgg16, or your own; also DATA=dir WEIGHTS=file
	@$(call need,profiling $(FOR_MODEL) $(FOR_VIDEO))
	@$(SPLITPLAN) profile "$(or $(MODEL),vgg16)" $(call flag,--data,$(DATA)) $(call flag,--weights,$(WEIGHTS)) $(ARGS)

train: ## Train MODEL=nin|vgg16 on CIFAR-10, or go on after an interruption; also DATA=dir
	@$(call need,profiling)
	@$(SPLITPLAN) train "$(or $(MODEL),nin)" $(call flag,--data,$(DATA)) $(ARGS)

optimize: ## Plan the paper's network, and run li-gd beside it; also MODEL=name SCENARIO=file SOLVER=name BESIDE=name
	@$(call need,planning)
	@$(SPLITPLAN) optimize $(call flag,,$(SCENARIO)) $(call flag,--model,$(MODEL)) $(call flag,--solver,$(SOLVER)) $(call flag,--beside,$(BESIDE)) $(ARGS)

compare: ## Run the solvers side by side; also MODEL=name SCENARIO=file SOLVER=a,b
	@$(call need,planning)
	@$(SPLITPLAN) compare $(call flag,,$(SCENARIO)) $(call flag,--model,$(MODEL)) $(call flag,--solver,$(SOLVER)) $(ARGS)

reproduce: ## Redraw the paper's Figures 6 to 19; FULL=1 at the paper's size
	@$(call need,planning $(FOR_CLUSTER))
	@$(SPLITPLAN) reproduce $(if $(filter-out 0,$(FULL)),--full) $(ARGS)

test: ## Run all but the slow tests, on all cores; ARGS='-n 0' uses one process
	@$(call need,profiling test)
	@"$(BIN)/python" -m pytest --numprocesses auto -m "not slow" $(ARGS)

test-slow: ## Run the slow tests: the manual's examples, exports, bundles, clusters, and planning under uncertainty
	@$(call need,profiling test)
	@"$(BIN)/python" -m pytest --numprocesses auto -m slow $(ARGS)

zoo: ## Check outside architectures, and pretrained weights; it downloads those, and takes minutes
	@$(call need,profiling test)
	@"$(BIN)/python" -m pytest --numprocesses auto tests/zoo.py tests/zoo_pretrained.py $(ARGS)

installs: ## Check that both installs resolve for Linux on ARM, macOS and Windows; it goes online
	@$(call need,installs)
	@"$(BIN)/python" scripts/check_installs.py

lint: ## Run ruff on all code, and mypy and import-linter on the source
	@$(call need,profiling lint)
	@"$(BIN)/python" -m ruff check .
	@"$(BIN)/python" -m ruff format --check .
	@"$(BIN)/python" -m mypy
	@"$(BIN)/lint-imports" --no-cache --no-logo

bench: ## Measure speed, quality and prediction error; ONLY="solvers scale" picks some, AGAINST=commit compares
	@$(call need,profiling bench gym onnx runtime video $(if $(filter pretrained sequences,$(ONLY)),hf timm))
	@"$(BIN)/python" -m benchmarks $(ONLY)
