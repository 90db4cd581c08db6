PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint clean

demo: .venv/with-demo
	$(BIN)/streamcast demo $(ARGS)

test: .venv/with-test
	$(BIN)/pytest -n auto --dist worksteal $(ARGS)

lint: .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .venv build dist

$(BIN)/pip:
	$(PYTHON) -m venv .venv

# Each marker says that one extra of pyproject.toml is installed and up to date.
.venv/with-%: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[$*]'
	@touch $@
