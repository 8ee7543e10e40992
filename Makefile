PYTHON ?= python3
VENV ?= .venv
# Further requirements for the test environment, such as PIN=jax==0.7.0 or PIN='"jax[cuda12]"'
PIN ?=
# Arguments for pytest or a benchmark, such as ARGS=--quick
ARGS ?=

BIN := $(VENV)/bin
# Compiling every module of every package would double the time to install.
INSTALL := $(BIN)/python -m pip install --quiet --no-compile
EXTRAS := .[sklearn,plot,checkpoint]

.PHONY: demo test lint docs bench bench-calibration bench-curves bench-device bench-peers bench-estimators bench-first-fits bench-genotypes bench-pruning paper

demo: $(VENV)/.base
	$(BIN)/python -m examples.demo

# The tests run side by side, so each keeps its linear algebra to one thread.
test: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/python -m mkdocs build --strict $(ARGS)

bench: $(VENV)/.test
	$(BIN)/python -m benchmarks.speed $(ARGS)

bench-calibration: $(VENV)/.test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m benchmarks.calibration $(ARGS)

bench-curves: $(VENV)/.peers
	$(BIN)/python -m benchmarks.curves $(ARGS)

bench-device: $(VENV)/.base
	$(BIN)/python -m benchmarks.device $(ARGS)

bench-peers: $(VENV)/.peers
	$(BIN)/python -m benchmarks.peers $(ARGS)

bench-estimators: $(VENV)/.peers
	$(BIN)/python -m benchmarks.estimators $(ARGS)

bench-first-fits: $(VENV)/.test
	$(BIN)/python -m benchmarks.first_fits $(ARGS)

bench-genotypes: $(VENV)/.test $(VENV)-adelie/.done
	$(BIN)/python -m benchmarks.genotypes --adelie $(VENV)-adelie/bin/python $(ARGS)

bench-pruning: $(VENV)/.test
	$(BIN)/python -m benchmarks.pruning $(ARGS)

paper: $(VENV)/.test
	$(BIN)/python -m benchmarks.paper $(ARGS)

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) "pip>=25.1"
	$(INSTALL) --editable . $(PIN)
	touch $@

# adelie needs NumPy 1, so it has an environment of its own.
$(VENV)-adelie/.done: $(VENV)/.base
	$(PYTHON) -m venv $(@D)
	$(BIN)/python -m pip --python $(@D) install --quiet --no-compile --group adelie
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.peers: $(VENV)/.%: $(VENV)/.base
	$(INSTALL) --editable "$(EXTRAS)" --group $* $(PIN)
	touch $@
