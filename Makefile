PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint docs pictures tools benchmarks clean

demo: $(VENV)/.with-examples
	$(BIN)/python examples/shear_frame.py $(RECORD)

# The tests are many small tensor operations: two processes of one thread beat one process of two.
test: $(VENV)/.with-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 $(ARGS)

lint: $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Strictly: a warning is an error. The reference's pages in docs/api are generated, and so made anew.
docs: $(VENV)/.with-docs
	rm -rf docs/api build/html build/doctrees
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees docs build/html

# The README's picture is the demonstration's.
pictures: demo
	$(BIN)/python docs/pictures.py

tools: $(VENV)/.with-test $(VENV)/.with-docs

benchmarks: $(VENV)/.with-benchmarks
	$(BIN)/python -m benchmarks

clean:
	rm -rf $(VENV) build dist docs/api figures *.egg-info

# torch goes in first and alone, so that no other package chooses its version.
$(VENV)/.torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	touch $@

$(VENV)/.with-%: pyproject.toml $(VENV)/.torch
	$(INSTALL) --editable ".[$*]"
	touch $@
