BIN := .venv/bin
# A sourced ROS 2 brings pytest plugins that fail to load into a current pytest.
PYTEST := PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 $(BIN)/python -m pytest

.PHONY: demo setup test

demo: setup
	$(BIN)/inekf demo

setup:
	@scripts/setup.sh

test:
	@scripts/setup.sh test
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(PYTEST) -m 'not ros' -p xdist.plugin --numprocesses auto --maxprocesses 4 --dist loadfile
	$(PYTEST) -m ros || [ $$? = 5 ]  # without ROS, there is none to run
