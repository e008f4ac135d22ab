PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint docs bench clean

install: .venv/.has-demo
	@echo "Installed. The command is $(BIN)/pasa"

demo: .venv/.has-demo
	@exec $(BIN)/pasa demo

# Many tests mostly wait for servers, so files run side by side. Each worker starts its own.
WORKERS ?= 3
test: .venv/.has-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n $(WORKERS) --dist loadfile --no-loadscope-reorder

lint: .venv/.has-test .venv/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.has-docs
	$(BIN)/zensical build --clean --strict
	@echo "The site is in build/site. To read and search it, run: $(BIN)/zensical serve"

bench: .venv/.has-bench
	$(BIN)/python -m benchmarks.speed $(ONLY)

clean:
	rm -rf .venv build dist

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "PASA needs Python 3.11 or later. Try: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/.has-%: pyproject.toml $(wildcard pasa_core/kernels/*.[ch]) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
