# Every target sets up what it needs. VENV=<folder> puts the environment elsewhere.
PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin

.PHONY: install demo test test-oldest lint typecheck

install: $(VENV)/.installed

$(VENV)/.installed: setup.cfg constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -c constraints.txt -e ".[test]"
	touch $@

demo: install
	$(BIN)/hippoflow demo demo

test: install
	$(BIN)/python -m pytest -n 2 --dist loadfile

# The formats and registrations, with the lowest versions that setup.cfg allows. It needs Python 3.11.
test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	sed -n '/^install_requires/,/^$$/s/^ *\([^ ]*\)>=\([0-9.]*\).*/\1==\2/p' setup.cfg > $(VENV)-oldest/pins.txt
	$(BIN:/bin=-oldest/bin)/python -m pip install --quiet -c $(VENV)-oldest/pins.txt -e . pytest filelock hypothesis
	$(BIN:/bin=-oldest/bin)/python -m pytest tests/io/images tests/io/dicom tests/nodes/core tests/nodes/register

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy does not follow setup.cfg's package_dir, so it reads a tree of links in the installed shape.
typecheck: install
	mkdir -p .typecheck/hippoflow
	find .typecheck/hippoflow -maxdepth 1 -xtype l -delete
	cd .typecheck/hippoflow && ln -sfn ../../hippoflow/* ../../nodes ../../interfaces ../../pipelines .
	cd .typecheck && $(BIN)/mypy --config-file ../pyproject.toml -p hippoflow
