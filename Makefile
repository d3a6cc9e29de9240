PYTHON ?= python3
VENV ?= .venv

BIN = $(VENV)/bin
SPLITPLAN = "$(BIN)/splitplan"
flag = $(if $(2),$(1) "$(2)")

.PHONY: help setup data profile train optimize compare reproduce test zoo installs lint bench

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z]+:.*## / {printf "  make %-10s %s\n", $$1, $$2}' Makefile
	@echo
	@echo "  VENV=path reuses an environment. ARGS='...' passes more flags to the command."

# The stamp holds this clone's path and its pyproject.toml, so that a shared environment follows both.
setup: ## Make the virtual environment; the targets below do it when needed
	@test -x "$(BIN)/python" || $(PYTHON) -m venv "$(VENV)"
	@(pwd -P; cat pyproject.toml) | cmp -s - "$(VENV)/.splitplan-stamp" || { \
		echo "Installing into $(VENV); with torch, the first time takes some minutes." >&2 && \
		"$(BIN)/python" scripts/install.py --editable ".[dev]" && \
		(pwd -P; cat pyproject.toml) > "$(VENV)/.splitplan-stamp"; }

data: setup ## Download CIFAR-10 to data/cifar10, or to DATA=dir
	@$(SPLITPLAN) data $(call flag,--data,$(DATA)) $(ARGS)

profile: setup ## Profile MODEL=nin|yolov2-tiny|vgg16, or your own; also DATA=dir WEIGHTS=file
	@$(SPLITPLAN) profile "$(or $(MODEL),vgg16)" $(call flag,--data,$(DATA)) $(call flag,--weights,$(WEIGHTS)) $(ARGS)

train: setup ## Train MODEL=nin|vgg16 on CIFAR-10, or go on after an interruption; also DATA=dir
	@$(SPLITPLAN) train "$(or $(MODEL),nin)" $(call flag,--data,$(DATA)) $(ARGS)

optimize: setup ## Plan the paper's network; also MODEL=name SCENARIO=file SOLVER=name
	@$(SPLITPLAN) optimize $(call flag,,$(SCENARIO)) $(call flag,--model,$(MODEL)) $(call flag,--solver,$(SOLVER)) $(ARGS)

compare: setup ## Run the solvers side by side; also MODEL=name SCENARIO=file SOLVER=a,b
	@$(SPLITPLAN) compare $(call flag,,$(SCENARIO)) $(call flag,--model,$(MODEL)) $(call flag,--solver,$(SOLVER)) $(ARGS)

reproduce: setup ## Redraw the paper's Figures 6 to 19; FULL=1 at the paper's size
	@$(SPLITPLAN) reproduce $(if $(filter-out 0,$(FULL)),--full) $(ARGS)

test: setup ## Run the tests, on all cores; ARGS='-n 0' uses one process
	@"$(BIN)/python" -m pytest --numprocesses auto $(ARGS)

zoo: setup ## Check the manual's table of outside architectures; it takes some minutes
	@"$(BIN)/python" -m pytest --numprocesses auto tests/zoo.py $(ARGS)

installs: setup ## Check that both installs resolve for Linux on ARM, macOS and Windows; it goes online
	@"$(BIN)/python" scripts/check_installs.py

lint: setup ## Run ruff on all code, and mypy and import-linter on the source
	@"$(BIN)/python" -m ruff check .
	@"$(BIN)/python" -m ruff format --check .
	@"$(BIN)/python" -m mypy
	@"$(BIN)/lint-imports" --no-cache --no-logo

bench: setup ## Measure speed, quality and prediction error; ONLY="solvers scale" picks some, REPEATS=1 is quicker
	@"$(BIN)/python" -m benchmarks $(ONLY)
