# Every target sets up .venv first if it has to.
BIN := .venv/bin
READY := .venv/.ready
MODEL ?= models/lgpif.toml

.PHONY: demo study test lint slow site notebooks calibration backtests benchmarks setup

demo: $(READY)
	$(BIN)/bayeshf demo

study: $(READY)
	$(BIN)/bayeshf study $(MODEL) --download

test: lint
	$(BIN)/pytest -n 2 --dist loadfile

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

slow: $(READY)
	$(BIN)/python -m pip install --quiet --editable '.[jax]'
	$(BIN)/pytest -m slow

site: $(READY)
	$(BIN)/python -m pip install --quiet --editable '.[docs]'
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs . build/site
	cp build/site/README.html build/site/index.html

notebooks: $(READY)
	$(BIN)/python scripts/run_notebooks.py

calibration: $(READY)
	$(BIN)/python scripts/calibration.py

backtests: $(READY) .venv-peers/.ready
	$(BIN)/python -m benchmarks.backtests --peers .venv-peers/bin/python $(ONLY)

benchmarks: $(READY) .venv-peers/.ready
	$(BIN)/python -m benchmarks --peers .venv-peers/bin/python $(ONLY)

setup: $(READY)

$(READY): pyproject.toml
	sh scripts/setup.sh .venv --editable '.[dev,dask]'
	touch $@

.venv-peers/.ready: benchmarks/peers.txt
	sh scripts/setup.sh .venv-peers --requirement benchmarks/peers.txt
	touch $@
