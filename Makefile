# Every target builds .venv when it is missing. To choose its Python: make test PYTHON=python3.13
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long test-as-gpu lint docs

demo: $(VENV)/.has-test
	$(BIN)/jaxsig optimize downtown --cost webster --guard --out out/demo
	@echo "Open out/demo/report.html in a browser."

test: $(VENV)/.has-test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal $(TESTS)

test-long:
	$(MAKE) test TESTS="-m 'large or long'"

test-as-gpu:
	$(MAKE) test TESTS="--as-gpu tests/assignment/test_wide_batches.py"

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxsig

docs: $(VENV)/.has-docs
	$(BIN)/mkdocs build --strict

# A stamp for each extra, so that a change of dependencies installs it again.
$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --disable-pip-version-check --editable ".[$*]"
	@touch $@

# pip is the last thing that venv makes, so a half-made environment is made again.
$(BIN)/pip:
	@"$(PYTHON)" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
		echo "jaxsig needs Python 3.11 or newer, but $(PYTHON) is $$("$(PYTHON)" -V 2>/dev/null || echo not usable)."; \
		echo "Name another one, as in: make $(MAKECMDGOALS) PYTHON=python3.12"; \
		exit 1; } >&2
	"$(PYTHON)" -m venv $(VENV)
