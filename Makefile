PYTHON ?= python3
EXTRAS ?= test
BIN := .venv/bin
INSTALLED := .venv/installed-$(EXTRAS)

.PHONY: demo test lint samples

demo: $(INSTALLED)
	$(BIN)/psfcli klip sample_data/adi.fits -o out/demo.fits --plot out/demo.png --overwrite

test: $(INSTALLED)
	$(BIN)/python -m pytest

lint: $(INSTALLED)
	$(BIN)/pip install --quiet --editable '.[lint]'
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

samples: $(INSTALLED)
	$(BIN)/psfcli run sample_data/remake.yaml --output-dir out/samples
	cp out/samples/*.fits sample_data/

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable '.[$(EXTRAS)]'
	touch $@
