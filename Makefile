# Each target makes the environment that it needs, in .venv, from uv.lock.
PYTHON ?= python3
BIN := .venv/bin
UV := .tools/bin/uv
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-torch lint bench

demo: .venv/ready
	$(BIN)/sweep run demo
	$(BIN)/sweep plot demo.zarr --var error -o demo.png

test: .venv/ready
	$(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist worksteal $(ARGS)

# PyTorch is large, so it stays out of .venv.
test-torch: .venv/ready | .tools/torch
	PYTHONPATH=$(CURDIR)/.tools/torch $(BIN)/pytest tests/plugins tests/test_docs.py -k "torch or learned"

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict sweep
	$(BIN)/lint-imports

bench: .venv/ready
	PYTHONPATH=$(CURDIR)/.tools/torch $(BIN)/python -m tests.benchmarks $(ARGS)

$(UV):
	$(PYTHON) -m venv .tools
	.tools/bin/pip install --quiet uv

.tools/torch: | $(UV)
	.tools/bin/pip install --quiet --target $@ torch==2.13.0

.venv/ready: pyproject.toml uv.lock | $(UV)
	$(UV) sync --quiet --frozen --all-groups --python $(PYTHON)
	touch $@
