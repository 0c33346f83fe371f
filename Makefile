PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip install --quiet --disable-pip-version-check
PYTEST := -m pytest -n 2 --dist loadscope

NATIVE := qbjax/linalg/native
CXX_FILES := $(wildcard $(NATIVE)/*.cc $(NATIVE)/*.h)

.PHONY: run kernels test test-slow test-newest-jax lint

run: .venv/has-qbjax
	$(BIN)/qbjax run us-frictions

# Compiles only what has changed, with warnings as errors. To build less: make kernels VARIANTS="baseline;avx2"
kernels: export PATH := $(CURDIR)/$(BIN):$(PATH)
kernels: .venv/has-test
	cmake -S $(NATIVE)/cmake -B build/kernels -G Ninja --log-level=WARNING -DQBJAX_DEVELOP=ON -DQBJAX_VARIANTS="$(VARIANTS)" \
		-DPython_EXECUTABLE="$(CURDIR)/$(BIN)/python"
	cmake --build build/kernels

test: kernels
	$(BIN)/python $(PYTEST) -m "not slow"

test-slow: kernels
	$(BIN)/python $(PYTEST) -m slow --no-loadscope-reorder

# The fast tests in an environment of their own, past the upper bounds in pyproject.toml. pip takes the newest JAX that
# runs on $(PYTHON), so name a recent one: make test-newest-jax PYTHON=python3.13
test-newest-jax:
	$(PYTHON) -m venv --clear .venv-newest
	.venv-newest/bin/python $(PIP) --editable ".[test]"
	.venv-newest/bin/python $(PIP) --upgrade --no-warn-conflicts jax jaxlib blackjax equinox lineax numpyro
	.venv-newest/bin/python -c "import jax; print('JAX', jax.__version__)"
	.venv-newest/bin/python $(PYTEST) -m "not slow"

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(CXX_FILES)
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-qbjax: pyproject.toml $(NATIVE)/cmake/CMakeLists.txt $(CXX_FILES) | $(BIN)/python
	$(BIN)/python $(PIP) --editable .
	touch $@

# These leave the kernels to `make kernels`.
.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(PIP) --config-settings wheel.cmake=false --editable ".[$*]"
	touch $@
