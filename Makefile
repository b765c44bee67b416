PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
LOWEST := .venv-lowest
PYTEST_ARGS ?= -n auto --maxprocesses 4 --dist worksteal
STUDIES := $(basename $(notdir $(wildcard studies/*.toml)))

.PHONY: demo test test-slow test-packages test-old-pandas test-lowest lint docs bench studies clean

demo: $(VENV)/.demo
	$(BIN)/python examples/nhefs_csv.py demo/nhefs.csv
	$(BIN)/causaldose analyze demo/nhefs.csv --outcome wt82_71 --exposure smkintensity82_71 \
		--covariates sex,race,education,exercise,active,age,wt71,smokeintensity,smokeyrs \
		--categorical education,exercise,active \
		--target contrast --reference 0 --regression --shift at_most=0 --seed 0 \
		--plot demo/band.png --report demo/report.html --json demo/result.json

test: $(VENV)/.dev
	$(BIN)/pytest $(PYTEST_ARGS)

test-slow: $(VENV)/.dev
	$(BIN)/pytest $(PYTEST_ARGS) -m slow

test-packages: $(VENV)/.dev
	$(BIN)/pytest -m packaging tests/packaging

# Reading files and columns is where pandas' versions differ. The old one hides the installed one.
test-old-pandas: $(VENV)/.dev $(VENV)/.old-pandas
	PYTHONPATH=$(abspath $(VENV))/old-pandas $(BIN)/pytest $(PYTEST_ARGS) tests/tables tests/data

# The oldest release of each dependency that pyproject.toml allows, in an environment of its own.
test-lowest: | $(BIN)/python
	$(BIN)/pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct \
		-e ".[dev,examples,formats,dask]"
	$(LOWEST)/bin/pytest $(PYTEST_ARGS) -m "not packaging"

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy src plugins/*/src
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# Name some cases to run only those: make bench CASES="small csv". See benchmarks/run.py --help.
bench: $(VENV)/.dev
	$(BIN)/python benchmarks/run.py $(CASES)

# Hours of work. It resumes where it stopped; remove studies/*-results after changing the method.
studies: $(VENV)/.demo
	$(BIN)/pip install --quiet --no-deps -e plugins/causaldose-comparators
	for study in $(STUDIES); do $(BIN)/causaldose study studies/$$study.toml || exit; done
	for script in worlds monotone dose_groups doses published shapes shifts additive ablation effects outside paper_bands publish; do $(BIN)/python studies/$$script.py || exit; done
	$(BIN)/python studies/regression_coverage.py 400 300000

clean:
	rm -rf $(VENV) $(LOWEST) demo site dist

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e ".[examples]"
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e ".[dev,examples,formats,dask]"
	touch $@

$(VENV)/.old-pandas: pyproject.toml | $(BIN)/python
	rm -rf $(VENV)/old-pandas
	$(BIN)/pip install --quiet --no-deps --target $(VENV)/old-pandas pytz tzdata \
		pandas==$$(sed -n 's/^ *"pandas>=\([0-9.]*\)",$$/\1/p' pyproject.toml)
	touch $@

$(VENV)/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet -e ".[docs]"
	touch $@
