PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow test-newest lint docs notebooks bench reproduce

demo: .venv/.run
	$(BIN)/python examples/demo.py

test: .venv/.dev
	$(BIN)/pytest -q -n auto --dist loadfile --no-loadscope-reorder

test-slow: .venv/.dev
	$(BIN)/pytest -q -n auto --dist loadfile --no-loadscope-reorder -m slow

test-newest:
	.ci/newest

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/.dev
	$(BIN)/mkdocs build --strict --quiet

notebooks: .venv/.dev
	$(BIN)/python -m tests.docs.notebooks

bench: .venv/.dev
	$(BIN)/python -m benchmarks $(ONLY)

reproduce: .venv/.run
	$(BIN)/python configs/reproduce.py $(if $(GUIDE),--guide $(GUIDE))

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e .
	touch $@

# The newest lifelines pins a pandas that has no wheel for a new Python, and that crashes when built there.
.venv/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --only-binary pandas -e ".[dev]"
	touch $@ .venv/.run
