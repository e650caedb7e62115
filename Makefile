BIN := .venv/bin

.PHONY: demo setup test

demo: setup
	$(BIN)/inekf demo

setup:
	@scripts/setup.sh

# A sourced ROS 2 brings pytest plugins that fail to load into a current pytest.
test:
	@scripts/setup.sh test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $(BIN)/python -m pytest
