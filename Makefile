# Each target sets up what it needs in .venv. ARGS adds arguments, as in: make run ARGS="--method price"
# PYTHON names the interpreter for a new .venv; by default it is the first of these that is recent enough.
PYTHON ?= python3 python3.14 python3.13 python3.12 python3.11 python
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile --prefer-binary -c constraints.txt

BUILD := $(BIN)/python -P common/kernel/build.py

.PHONY: run test test-slow test-fallback test-sanitizers test-radio test-tracing test-compose bench soak lint reference dev kernel kernel-all

run: kernel .venv/.run
	$(BIN)/vhetnet run $(ARGS)

# Three workers keep two cores busy, since many tests wait for a process or a timer.
test: dev
	$(BIN)/python -m pytest -n 3 --dist worksteal $(ARGS)

test-slow: dev
	$(BIN)/python -m pytest -n 2 --dist worksteal -m slow $(ARGS)

test-fallback: dev
	VHETNET_KERNEL=numpy $(BIN)/python -m pytest -n 2 --dist worksteal -m solver $(ARGS)

test-sanitizers: dev
	$(BIN)/python tests/kernel_sanitizers.py $(ARGS)

test-radio: dev
	$(BIN)/python -m pytest -n 2 -rP -m radio tests/end_to_end/test_gnuradio.py tests/bs_agent/test_radio_unit.py $(ARGS)

test-tracing: dev .venv/.tracing
	$(BIN)/python -m pytest -m tracing tests/end_to_end/test_ray_tracing.py $(ARGS)

test-compose: dev
	$(BIN)/python -m pytest -n 2 -m compose tests/end_to_end/test_compose_engine.py $(ARGS)

bench: dev
	$(BIN)/python -m benchmarks $(ARGS)

soak: dev
	$(BIN)/python -m benchmarks.soak $(ARGS)

lint: dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reference: dev
	$(BIN)/python -m tools.reference

dev: kernel .venv/.dev

# This compiles what has changed, for this CPU. It comes before the install, which would do so in silence.
kernel: | .venv/.made
	@$(BUILD) --quiet || echo "Without an up-to-date kernel, vhetnet runs on NumPy, which is slower." >&2

kernel-all: | .venv/.made
	@$(BUILD) --all

.venv/.run: pyproject.toml constraints.txt hatch_build.py | kernel
	@echo "Installing vhetnet in .venv"
	@$(INSTALL) -e .
	@touch $@

.venv/.dev: pyproject.toml constraints.txt hatch_build.py | kernel
	@echo "Installing vhetnet and its development tools in .venv"
	@$(INSTALL) -e '.[dev]'
	@touch $@ .venv/.run

.venv/.tracing: pyproject.toml constraints.txt | .venv/.dev
	@echo "Installing Sionna RT in .venv"
	@$(INSTALL) -e '.[tracing]'
	@touch $@

.venv/.made:
	@for python in $(PYTHON); do \
	    if "$$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then \
	        "$$python" -m venv .venv && touch $@; exit; \
	    fi; \
	done; \
	echo "error: vhetnet needs Python 3.11 or later, and none of these is: $(PYTHON)" >&2; \
	echo "Install a newer Python, or name one: make PYTHON=/path/to/python3.11 $(MAKECMDGOALS)" >&2; \
	exit 1
