# Each target makes the environment that it needs, in .venv, from uv.lock.
PYTHON ?= python3
BIN := .venv/bin
UV := .tools/bin/uv

.PHONY: demo test lint bench

demo: .venv/ready
	$(BIN)/sweep run demo
	$(BIN)/sweep plot demo.zarr --var error -o demo.png

test: .venv/ready
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict sweep
	$(BIN)/lint-imports

bench: .venv/ready
	$(BIN)/python -m tests.benchmarks $(ARGS)

$(UV):
	$(PYTHON) -m venv .tools
	.tools/bin/pip install --quiet uv

.venv/ready: pyproject.toml uv.lock | $(UV)
	$(UV) sync --quiet --frozen --all-groups --compile-bytecode --python $(PYTHON)
	touch $@
