PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench requirements clean

demo: .venv/.run
	$(BIN)/pointsman demo

test: .venv/.dev
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest -n 3

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.run
	$(BIN)/python -m benchmarks $(ONLY)

requirements: .venv/.dev
	$(BIN)/python -m tests.traceability

clean:
	rm -rf .venv

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Pointsman needs Python 3.11 or later. Name one: make PYTHON=python3.11"; exit 1; }
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/.dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[all,dev]'
	@touch $@ .venv/.run
