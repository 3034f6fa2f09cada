PYTHON ?= python3
BIN := .venv/bin
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --maxprocesses 4 --dist worksteal
COMPARE := $(BIN)/torch-afdm compare --designers conventional solver predictor solver@offsets predictor@offsets gps per-slot

.PHONY: run quick test lint docs tutorials bench figures checkpoints

run: .venv/.installed
	$(COMPARE)

quick: .venv/.installed-dev
	$(PYTEST) -m "not slow"

test: .venv/.installed-dev
	$(PYTEST)

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.installed-dev
	rm -rf build/docs site
	$(BIN)/sphinx-build -M html . build/docs --conf-dir docs --quiet --fail-on-warning
	cp build/docs/html/README.html build/docs/html/index.html
	mv build/docs/html site

tutorials: .venv/.installed-dev
	$(BIN)/python docs/run_tutorials.py --store docs/tutorials/*.ipynb

bench: .venv/.installed-dev
	$(BIN)/python -m benchmarks.speed

figures: .venv/.installed
	$(BIN)/torch-afdm reproduce -o results/paper
	$(COMPARE) -o results/compare
	$(BIN)/python -m benchmarks.results tradeoff
	$(BIN)/python -m benchmarks.sensing curve pictures
	$(BIN)/python -m benchmarks.overview
	cp results/paper/*.png $(patsubst %,results/%.png,compare offsets depth maps ambiguity overview) docs/figures/
	for share in 12 8; do \
		$(BIN)/torch-afdm train shaping --data.coverage.theta_safe pi/$$share --overwrite true && \
		cp runs/shaping/constellation.png docs/figures/shaping_$$share.png || exit 1; \
	done

checkpoints: .venv/.installed
	for name in $(basename $(notdir $(wildcard checkpoints/*))); do \
		$(BIN)/torch-afdm train $$name --overwrite true && \
		cp runs/$$name/predictor.safetensors checkpoints/$$name.safetensors || exit 1; \
	done

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: try make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -c constraints.txt -e .
	touch $@

.venv/.installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/pip install -c constraints.txt -e '.[dev]'
	touch $@ .venv/.installed
