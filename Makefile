PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install --quiet --disable-pip-version-check
PYTEST := -m pytest -n 2 --dist loadscope

.PHONY: run test test-slow test-newest-jax lint

run: .venv/has-qbjax
	$(BIN)/qbjax run us-frictions

test: .venv/has-test
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: .venv/has-test
	$(BIN)/python $(PYTEST) -m slow --no-loadscope-reorder

# The fast tests in an environment of their own, past the upper bounds in pyproject.toml. pip takes the newest JAX that
# runs on $(PYTHON), so name a recent one: make test-newest-jax PYTHON=python3.13
test-newest-jax:
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python $(PIP) --editable ".[test]"
	.venv-newest/bin/python $(PIP) --upgrade --no-warn-conflicts jax jaxlib blackjax equinox lineax numpyro optax
	.venv-newest/bin/python -c "import jax; print('JAX', jax.__version__)"
	.venv-newest/bin/python $(PYTEST) -m "not slow"

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-qbjax: pyproject.toml | $(BIN)/python
	$(BIN)/python $(PIP) --editable .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(PIP) --editable ".[$*]"
	touch $@
