PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test lint benchmarks clean

demo: $(VENV)/.with-examples
	$(BIN)/python examples/shear_frame.py $(RECORD)

# The tests are many small tensor operations: two processes of one thread beat one process of two.
test: $(VENV)/.with-test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -n 2 $(ARGS)

lint: $(VENV)/.with-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/.with-benchmarks
	$(BIN)/python -m benchmarks

clean:
	rm -rf $(VENV) build figures *.egg-info

# torch goes in first and alone, so that no other package chooses its version.
$(VENV)/.torch: constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) torch
	touch $@

$(VENV)/.with-%: pyproject.toml $(VENV)/.torch
	$(INSTALL) --editable ".[$*]"
	touch $@
