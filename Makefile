PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
LOWEST := .venv-lowest
PYTEST_ARGS ?= -n auto --maxprocesses 4 --dist worksteal
STUDIES := $(basename $(notdir $(wildcard studies/*.toml)))
STUDY_SCRIPTS := worlds monotone dose_groups doses published cohorts shapes shifts additive \
	ablation effects outside paper_bands regression_coverage

.PHONY: demo test test-slow test-packages test-old-pandas test-lowest lint docs bench studies clean

demo: $(VENV)/.demo
	$(BIN)/python examples/wells_csv.py demo/wells.csv
	$(BIN)/causaldose analyze demo/wells.csv --outcome switch --exposure arsenic \
		--covariates distance,education,association --target curve --by-dose --sensitivity \
		--xlabel "arsenic (µg/L)" --ylabel switching --seed 0 \
		--figure demo/figure.png --report demo/report.html --json demo/result.json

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
	for script in $(STUDY_SCRIPTS) publish; do $(BIN)/python studies/$$script.py || exit; done
	$(BIN)/causaldose study studies/classes-results --figure docs/images/classes.svg
	# These three print figures that docs/calibration.md quotes in its text.
	$(BIN)/python studies/warnings_advice.py
	$(BIN)/python studies/censored_beta.py
	$(BIN)/python studies/rotterdam.py 100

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
