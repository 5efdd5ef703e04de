# `make demo` and `make test` build what they need. SCALAR=real picks the real PETSc build.
SCALAR ?= complex
RANKS ?= 2
VENV := $(if $(filter real,$(SCALAR)),.venv-real,.venv)
BIN := $(VENV)/bin
RUN := $(BIN)/mpirun -n $(RANKS) $(BIN)/python
PYTEST := $(BIN)/python -m pytest -q
LIMIT := timeout --kill-after=10 1500

.PHONY: demo demo-horn setup test test-build hunt lint benchmarks-quick test-install clean
.NOTPARALLEL:

demo: setup
	$(RUN) demos/demo_thermal.py $(ARGS)

demo-horn: setup
	$(RUN) demos/demo_horn.py $(ARGS)

setup: $(VENV)/.ready
	@sh .ci/system-packages

$(VENV)/.ready: pyproject.toml constraints.txt
	@sh .ci/system-packages
	sh .ci/make-venv $(VENV)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e '.[$(SCALAR),test,lint,benchmark]'
	@touch $@

test:
	@$(MAKE) --no-print-directory test-build SCALAR=complex
	@$(MAKE) --no-print-directory test-build SCALAR=real

test-build: setup
	$(LIMIT) $(PYTEST)
	$(LIMIT) $(BIN)/mpirun -n 2 $(PYTEST) -x -m 'not serial'
	$(LIMIT) $(BIN)/mpirun -n 3 $(PYTEST) -x -m three_ranks

# Seeded problems against dense algebra. Replay one with `make hunt ARGS="--seed 7"`.
hunt: setup
	PYTHONPATH=tests $(BIN)/python -m generator --count 2000 --jobs 2 $(ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmarks-quick: setup
	$(LIMIT) $(RUN) benchmarks/paper.py --quick
	$(LIMIT) $(BIN)/python benchmarks/scan.py --quick

test-install: setup
	$(LIMIT) sh .ci/installs $(BIN)/python $(ARGS)

clean:
	rm -rf .venv .venv-real results dist
