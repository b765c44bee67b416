"""Every built-in passes every check, but for two whose purpose is to break a rule."""

import numpy as np
import pytest
from support.marks import slow

import causaldose as cd
from causaldose.core.registry import REGISTRY
from causaldose.testing import check_component
from causaldose.testing.samples import regression

ON_PURPOSE = {
    "plug-in": {"corrects_a_wrong_regression": "It shows what the correction is for."},
    "none": dict.fromkeys(
        ["never_trains_on_predicted_rows", "never_trains_on_predicted_clusters"],
        "It is the paper's choice not to cross-fit.",
    ),
}
INSTEAD = {
    "shift": "shift(add=0.5)",
    "target-dose": "target-dose(change=0.5)",
    "best-dose": "best-dose('lowest')",
    "time-to-event": "time-to-event(horizon=5, entry='entry')",
    "combine": "combine('sobolev', 'indicator')",
    "kernel": "kernel('spline')",  # its default regression, hal, is checked itself, and is slow
}
VARIANTS = [
    ("function-class", "indicator(norm=1)"),
    ("function-class", "indicator(norm=2)"),
    ("function-class", "monotone(direction='increasing')"),
    ("function-class", "sobolev(kappa=500, polynomial=0, scale='quantile')"),
    ("outcome-learner", cd.KnownOutcome(regression)),
    ("exposure-learner", cd.KnownDensity(lambda a, w: np.exp(-((a - w[:, 0] / 2) ** 2) / 2))),
    ("exposure-learner", cd.KnownRatio(np.ones(200))),
]
NAMED = [(e.kind, INSTEAD.get(e.name, e.name)) for e in REGISTRY.entries()]
# Each takes over a second, and has quick tests of its own in the other folders.
SLOW = [
    ("test", "supremum"),
    ("band", "inversion"),
    *(("section", name) for name in ("dose-groups", "sensitivity", "calibration")),
    *(("section", INSTEAD[name]) for name in ("target-dose", "best-dose")),
    ("estimand", "slope"),
    ("estimand", INSTEAD["shift"]),
    ("outcome", INSTEAD["time-to-event"]),
    ("estimator", "tmle"),
    ("function-class", INSTEAD["combine"]),
    *(("outcome-learner", name) for name in ("hal", "stack")),
    *(("exposure-learner", x) for x in ("stack", "hazard", "location-scale", INSTEAD["kernel"])),
]


@pytest.mark.parametrize(("kind", "spec"), [slow(*x) if x in SLOW else x for x in NAMED] + VARIANTS)
def test_it_conforms(kind, spec):
    expected = ON_PURPOSE.get(spec, {}) if isinstance(spec, str) else {}
    verdicts = check_component(kind, spec, expected_failures=expected)
    assert {name for name, v in verdicts.items() if v.startswith("failed")} == set(expected)
    assert verdicts["runs_in_an_analysis"] == "passed"


@pytest.mark.parametrize("kind", ["outcome-learner", "exposure-learner"])
def test_a_scikit_learn_estimator_conforms(kind):
    from sklearn.ensemble import ExtraTreesRegressor

    verdicts = check_component(kind, ExtraTreesRegressor(5, min_samples_leaf=8))
    assert verdicts["honors_the_seed"] == verdicts["heeds_weights"] == "passed"
