"""A study that cannot work is refused before anything is computed or written."""

import re

import pytest
from support.studies import CHEAP, design, method

import causaldose as cd
from causaldose.study import run_study


def one(**keys):
    return design(methods=[method(**keys)])


@pytest.mark.parametrize(
    ("study", "message"),
    [
        (design(replicate=3), "Did you mean 'replicates'?"),
        ({"seed": 1}, "Add replicates and"),
        (design(format_version=2), "format_version is 2"),
        (design(seed=-1), "seed must be"),
        (design(alpha=5), "alpha must be"),
        (design(sample_sizes=60), "sample_sizes must be a list"),
        (design(sample_sizes=[5]), "from 20 to"),
        (design(sample_sizes=[60, 60]), "sample size 60 appears twice"),
        (design(scenarios=["seting-1"]), "Did you mean 'setting-1'?"),
        (design(scenarios=["paper(shap='sine')"]), "Did you mean 'shape'?"),
        (design(scenarios=[{"scenario": "paper", "lable": "x"}]), "Did you mean 'label'?"),
        (design(methods=[method(), method()]), "label 'cheap' appears twice"),
        (design(methods=[{"label": "idle"}]), "a test, a band or an estimate"),
        (one(test=True), "Write test as a table"),
        (one(test={"function_clas": "x"}), "Did you mean 'function_class'?"),
        (one(test={"null": "true"}), "'true-curve'"),
        (one(test={"null": lambda: 0}), "The null curve failed"),
        (one(test={"n_resamples": 0}), "n_resamples must be"),
        (one(test={"function_class": "indicator", "oracle": "kappa"}), "'kappa'"),
        (one(test={"oracle": True}), "oracle must name an argument"),
        (one(fit={"rng": 1}), "no key 'rng'"),
        (one(fit={"recipe": "papers"}), "Did you mean 'paper'?"),
        (one(fit={"folds": 0}), "folds must be"),
        (one(fit={"grid": "exakt"}), "grid, if not 'exact'"),
        (one(fit={"max_ratio": 0.5}), "max_ratio"),
        (one(fit={"categorical": [9]}), "categorical"),
        (one(fit={"exposure_range": [1]}), "must be two numbers"),
        (one(fit={"exposure_range": [5, 6]}), "doses do not vary"),
        (one(band={"target": "contrast"}), "needs reference"),
        (one(band={"at": [3]}), "outside the observed range"),
        (one(band={"roughness": "plugin"}), "Did you mean 'plug-in'?"),
        (one(ignore=["cluster"]), "Did you mean 'clusters'?"),
        (one(true_nuisances=["density"]), "both exposure_learner and the true density"),
        (
            one(fit={}, true_nuisances=["density"]) | {"scenarios": ["setting-1", "nonlinear"]},
            "on scenario 'nonlinear': The scenario has no density()",
        ),
        (
            one(
                fit=CHEAP | {"exposure_learner": cd.KnownRatio([1] * 60)},
                test={"estimator": "tmle"},
            ),
            "needs the density ratio",
        ),
    ],
)
def test_bad_study(run, tmp_path, study, message):
    with pytest.raises(cd.OptionError, match=re.escape(message)):
        run(study)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"replicates": 0}, "replicates must be"),
        ({"max_minutes": -1}, "max_minutes must be"),
        ({"n_jobs": 0}, "n_jobs must be"),
        ({"n_jobs": 2, "scheduler": "tcp://127.0.0.1:0"}, "not both"),
        ({"scheduler": ""}, "must be an address"),
    ],
)
def test_bad_option(run, options, message):
    with pytest.raises(cd.OptionError, match=message):
        run(design(), **options)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "Cannot read the study file"),
        ("seed = ", "not TOML"),
        ("seed=1\nreplicates=1\nsample_sizes=[]\nscenarios=[]\nmethods=[]", "format_version = 1"),
    ],
)
def test_bad_file(tmp_path, text, message):
    if text is not None:
        (tmp_path / "s.toml").write_text(text)
    with pytest.raises(cd.OptionError, match=message):
        run_study(tmp_path / "s.toml")


def test_a_scenario_that_breaks_its_contract_is_named(run):
    class Tuples:
        def draw(self, n, rng):
            return (1, 2, 3)

        def curve(self, dose):
            return dose

    with pytest.raises(cd.PluginError, match="'Tuples' drew a tuple"):
        run(design(scenarios=[Tuples()]))
