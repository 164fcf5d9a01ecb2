PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

# Between them, these use every library that a user's install has. TESTS=tests runs all.
TESTS ?= tests/readers tests/data tests/results tests/cli tests/test_parallel.py tests/sampling/test_nuts.py

.PHONY: demo docs figures tutorials test-install test test-slow lint test-lowest test-arviz

# torch goes in first, so that a build already at hand is not replaced by whichever one another package would pull.
$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c constraints.txt torch
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@

demo: $(VENV)/.installed
	$(BIN)/ppl-doubletree demo --out demo

# The site, in site/index.html. Any warning fails it.
docs: $(VENV)/.installed
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docsite --doctree-dir build/doctrees . site

# Bring the pages' own text up to date with validation/results.
figures: $(VENV)/.installed
	$(BIN)/python -m docsite.figures

# Run the tutorials, and keep their new outputs.
tutorials: $(VENV)/.installed
	$(BIN)/python -m docsite.tutorials

test: $(VENV)/.installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m "not slow"

test-slow: $(VENV)/.installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal -m slow

test-install:
	PYTHON=$(PYTHON) .ci/test-install

# Every lower bound in pyproject.toml at once, with the newest of whatever they bring in.
test-lowest:
	$(PYTHON) -m venv $(VENV)-lowest
	$(PYTHON) .ci/lowest.py > $(VENV)-lowest/lowest.txt
	$(VENV)-lowest/bin/pip install --quiet -c $(VENV)-lowest/lowest.txt torch
	$(VENV)-lowest/bin/pip install --quiet -r $(VENV)-lowest/lowest.txt hypothesis pytest
	OMP_NUM_THREADS=1 $(VENV)-lowest/bin/python -m pytest $(TESTS)

# ArviZ 1.x needs Python 3.12. A saved fit is exported without torch, so this installs none.
test-arviz:
	@if python="$$(bash .ci/newer-python $(VENV)-arviz/debian)"; then \
	  $(PYTHON) -m pip --python "$$python" install --quiet --no-compile --upgrade --target $(VENV)-arviz/site -r .ci/arviz.txt && \
	  ARVIZ_MAJOR=1 PYTHONPATH=$(VENV)-arviz/site "$$python" -m pytest --noconftest tests/results/test_arviz_versions.py; \
	else echo "SKIPPED: the ArviZ 1.x tests need Python 3.12 or later, and none was found."; fi

lint: $(VENV)/.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
