"""The methods paragraph says what ran, and nothing else."""

import re
from pathlib import Path

import attrs
import numpy as np
import pytest
from support.tables import quick_fit, table

import causaldose as cd
from causaldose.builtins.learners.stacks import OutcomeStack
from causaldose.core.registry import REGISTRY
from causaldose.plugin import Decision

FEW = {"n_resamples": 199}
RELEASED = Path(__file__).parents[1] / "released"
OLD = [x for x in sorted(RELEASED.glob("0.[12].0/*.json")) if "numbers" not in x.name]


def methods(data=None, analyze=(), **options):
    return quick_fit(data, **options).analyze(**FEW, **dict(analyze)).methods()


def assert_cites_what_it_lists(text):
    paragraph, references = text.split("\n\nReferences\n")
    cited = set(re.findall(r"(\w+)(?: et al\.| and [\w ]+?)? \(?((?:19|20)\d\d)\b", paragraph))
    listed = re.findall(r"(?m)^(?:van der )?(\w+) .*?\((\d{4})\)", references)
    assert cited == set(listed)
    assert ("Hudson", "2024") in cited


def test_it_has_the_rows_the_covariates_the_components_and_the_version():
    data = table(1400)
    data.loc[:50, "w1"] = np.nan
    text = methods(data, {"level": 0.9}, missing="drop")
    for fact in (
        "We analyzed 1,349 of 1,400 observations, and left out 51 (51 with missing 'w1').",
        "We adjusted for w1 and w2.",
        "outcome was modeled by a generalized linear model",
        "a normal model, with a constant spread",
        "2-fold cross-fitting",
        "smooth shrinkage of the density ratios",
        "A 90% simultaneous",
        "199 draws of a Gaussian multiplier bootstrap",
        "positivity",
        f"causaldose {cd.__version__}, with seed 0.",
    ):
        assert fact in text
    assert not re.search("Super Learner|cluster|imput|weighted|subgroup|slope|Sensitivity", text)
    assert_cites_what_it_lists(text)


@pytest.mark.filterwarnings("ignore::causaldose.CausalDoseWarning")
@pytest.mark.parametrize(
    ("options", "said", "unsaid"),
    [
        ({"fixed_effects": ["g"]}, "fixed effects for g (40 levels)", "density ratio|positivity"),
        ({"cluster": ["g", "h"]}, "two-way clustering by g (40 clusters) and by h (20", "strat"),
        ({"weights": "k", "strata": "h"}, "stratification by h (20 strata)", "cluster"),
        ({"strata": "h", "subset": "keep"}, "domain in which keep is true, with var", "cluster"),
        ({"frequency_weights": "k"}, "as many times as k says. All 300 observations", "weighted"),
        (
            {"exposure_learner": "randomized"},
            "taken to be randomized",
            "second-order|dose was modeled",
        ),
        ({"folds": 1, "max_ratio": None}, "were not cross-fitted", "-fold|capped|We then"),
        ({"outcome": "k", "person_time": "t"}, "person-time weights", "mean k"),
        (
            {"outcome": cd.TimeToEvent(time="t", event="keep", horizon=1.5)},
            "by case-base sampling (Hanley and Miettinen 2009), with hazard ratios free",
            "delayed entry|Time is|outcome was modeled",
        ),
        (
            {
                "outcome": cd.TimeToEvent(
                    time="t", event="keep", horizon=1.5, event_learner="lightgbm"
                )
            },
            "trees (Ke et al. 2017) for events, and with the outcome learner described below for",
            "outcome was modeled",
        ),
        (
            {"covariates": None, "exposure_learner": "location-scale('spline')"},
            "assumes no confounding",
            "the covariates|ratio|positivity",
        ),
        (
            {"covariates": None, "fixed_effects": ["g"]},
            "function of the expected dose",
            "covariates|modeled|models below|cross-fit|doubly robust",
        ),
        (
            {"exposure": "four"},
            "at each of the 4 doses separately, without smoothing",
            "smoothing spline|degrees of freedom|roughness",
        ),
    ],
)
def test_it_follows_the_design(options, said, unsaid):
    rng, rows = np.random.default_rng(1), np.arange(200)
    data = table().assign(g=rows // 5, h=rows % 20, k=1 + rows % 2, keep=rng.random(200) < 0.8)
    text = methods(data.assign(t=rng.uniform(0.5, 3, 200), four=rows % 4), **options)
    assert said in text
    assert not re.search(unsaid, text.partition("\n")[0])
    assert_cites_what_it_lists(text)


def test_the_additive_fit_claims_no_adjustment_of_a_ratio():
    text = quick_fit().additive().analyze(**FEW).methods()
    assert "the same effect of the dose on everyone" in text
    assert not re.search("density ratio|positivity|Liu", text)


def test_further_questions_are_told():
    asked = {"estimands": ["shift(add=0.5)"], "additive": True, "null": "no-effect"}
    text = methods(analyze=asked)
    for fact in (
        "if everyone's a were",
        "modified treatment policies",
        "A second band",
        "no effect",
    ):
        assert fact in text
    assert "The test used 199 draws" in text  # and no estimator
    assert "The band used the doubly robust one-step" in text
    assert_cites_what_it_lists(text)


@attrs.frozen
class Formula:
    methods_text: object = ()

    def test(self, inquiry, null):
        return Decision(statistic=1.0, pvalue=0.5)


@pytest.mark.parametrize(
    ("own", "said"),
    [
        (
            ("Roe's test (Roe 2001)", "Roe A (2001). A test."),
            "is flat with Roe's test (Roe 2001): p = 0.5.",
        ),
        ("It ranks the {dose}.", "It ranks the a. A 95%"),
        ((), "with the test 'Formula(methods_text=())':"),
    ],
)
def test_a_plugin_speaks_for_itself_even_once_it_is_gone(own, said, tmp_path):
    analysis = quick_fit().analyze(method=Formula(own), **FEW)
    analysis.save(tmp_path / "a.json")
    text = cd.load_result(tmp_path / "a.json").methods()
    assert text == analysis.methods()
    assert said in text
    assert not re.search("supremum|ladder|The test used|The test and", text)
    assert_cites_what_it_lists(text)


def test_a_learner_in_a_stack_is_named_and_cited():
    class Mine:
        methods_text = "My learner is a ridge (Doe 1999).", "Doe J (1999). Ridges."
        fit = REGISTRY.resolve("outcome-learner", "glm").value.fit

    text = methods(outcome_learner=OutcomeStack([Mine()]))
    assert "to the outcome learner 'Mine'. My learner is a ridge" in text
    assert_cites_what_it_lists(text)


def test_a_bad_text_is_blamed_on_its_plugin():
    with pytest.raises(cd.PluginError, match="has methods_text = 3"):
        quick_fit().test(method=Formula(3))


def test_a_loaded_fit_tells_the_same(tmp_path):
    (fit := quick_fit()).save(tmp_path / "fit")
    assert cd.load_fit(tmp_path / "fit").analyze(**FEW).methods() == fit.analyze(**FEW).methods()


@pytest.mark.parametrize("path", OLD, ids=lambda x: f"{x.parent.name}-{x.stem}")
def test_an_old_result_is_not_given_todays_methods(path):
    analysis, version = cd.load_result(path), path.parent.name
    text = analysis.methods()
    assert f"causaldose {version}," in text
    assert "the outcome learner 'glm'" in text
    assert not re.search("shrinkage|soft-cap", text)
    if analysis.band is not None:
        assert f"the band '{'inversion' if version == '0.1.0' else 'spline'}'" in text
    assert ("'second-order'" in text) == (version == "0.2.0" and path.stem != "panel")
    assert ("'repair'" in text) == (version == "0.1.0")
    assert_cites_what_it_lists(text)


def test_it_says_what_a_design_left_out_and_what_a_panels_learners_saw():
    data = table(400).assign(w=1 + np.arange(400) % 3 / 2, g=np.arange(400) % 40)
    independent = "Variances assumed independent observations, with no clusters or strata."
    assert independent in methods(data, weights="w")
    panel = methods(data, weights="w", fixed_effects=["g"])
    assert independent not in panel
    assert "the models below found in the changes within levels." in panel
