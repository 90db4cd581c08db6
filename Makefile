PYTHON ?= python3
BIN := .venv/bin
export REAL_PARTS ?= $(CURDIR)/build/real-parts

.PHONY: demo test real-parts lint clean

demo: .venv/with-demo
	$(BIN)/streamcast demo $(ARGS)

test: .venv/with-test
	$(BIN)/pytest -n auto --dist worksteal $(ARGS)

# Other makers' brokers, gateways and API clients, Prometheus, the image and systemd. Run it as root.
real-parts: .venv/with-test
	.ci/real-parts $(REAL_PARTS)
	REQUIRE_TEST_TOOLS=1 $(BIN)/pytest tests/real_parts tests/deploy/test_dashboard.py $(ARGS)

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
