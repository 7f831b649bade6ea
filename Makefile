PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-releases docs lint bench peers

demo: .venv/run.stamp
	$(BIN)/mlcsim demo

# The two test processes fill both cores, so threads of their own would only wait for each other.
test: .venv/test.stamp
	$(BIN)/python -m compileall -q $(dir $(wildcard */py.typed))
	$(BIN)/mlcsim compile
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest -n 2

test-releases: .venv/test.stamp
	$(BIN)/python -m pytest -n 2 -m releases

docs: .venv/docs.stamp
	$(BIN)/mkdocs build

lint: .venv/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	bash .ci/lint-script

bench: .venv/test.stamp peers
	$(BIN)/python -m benchmarks $(ONLY)

peers: .venv-peers/pymedphys/stamp .venv-peers/pylinac/stamp .venv-peers/solvers/stamp

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/run.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# The peers pin versions that clash with ours and with each other's.
.venv-peers/%/stamp: benchmarks/peers/%.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --requirement $<
	touch $@
