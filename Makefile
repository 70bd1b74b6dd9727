PYTHON ?= python3
BIN := .venv/bin

# Each process that a test starts would otherwise compile the source again.
export PYTHONDONTWRITEBYTECODE =
PYTEST := $(BIN)/pytest --dist worksteal

.PHONY: demo quick test verify chaos lint bench requirements clean

demo: .venv/.run
	$(BIN)/pointsman demo

quick: .venv/.dev
	$(PYTEST) -n 3 -m 'not (exhaustive or processes or slow)'

# More workers than cores, because many of these tests wait.
test: .venv/.dev
	$(PYTEST) -n 4 -m 'not exhaustive'

verify: .venv/.dev
	$(PYTEST) -n 2 -m exhaustive

chaos: .venv/.run
	$(BIN)/python -m tests.rated_chaos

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
