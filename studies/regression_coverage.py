"""The coverage of the band `regression` where its model is right.

Usage: python studies/regression_coverage.py [REPLICATES]. It writes docs/results/regression.csv.
Each design has a covariate w that confounds a straight effect of the dose, and is analyzed
with the default knots.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import causaldose as cd

SEED = 300_000
RESULTS = Path(__file__).parents[1] / "docs/results/regression.csv"
# Learners that are quick, as the regression does not use them.
QUICK = {"outcome_learner": "glm", "exposure_learner": "normal", "folds": 2, "repeats": 1}
W, MASS = np.polynomial.hermite_e.hermegauss(40)
MASS = MASS / MASS.sum()


def rows(rng, n):
    w = rng.normal(size=n)
    return w, 0.5 * w + rng.normal(size=n)


def plain(rng, n=300):
    w, a = rows(rng, n)
    table = {"a": a, "w": w, "y": a + w + rng.normal(size=n)}
    return table, {"outcome": "y"}, lambda a, w: a + w


def small(rng):
    return plain(rng, 40)


def survey(rng, n=900):
    """30 clusters, which share part of the dose and of the noise, and unequal weights."""
    w, a = rows(rng, n)
    cluster = np.arange(n) % 30
    a = a + rng.normal(size=30)[cluster]
    y = a + w + rng.normal(size=30)[cluster] + rng.normal(size=n)
    table = {"a": a, "w": w, "y": y, "c": cluster, "wt": np.exp(0.6 * rng.normal(size=n))}
    return table, {"outcome": "y", "cluster": "c", "weights": "wt"}, lambda a, w: a + w


def rare(rng, n=2000):
    """About 55 events."""
    w, a = rows(rng, n)

    def risk(a, w):
        return expit(-4 + 0.4 * a + 0.5 * w)

    return {"a": a, "w": w, "y": rng.random(n) < risk(a, w)}, {"outcome": "y"}, risk


def censored(rng, n=600, competing=0.0, latest_entry=0.0):
    w, a = rows(rng, n)

    def hazards(a, w):
        return 0.4 * np.exp(0.4 * a + 0.5 * w), competing * np.exp(-0.3 * a + 0.3 * w)

    def risk(a, w):
        own, other = hazards(a, w)
        return own / (own + other) * -np.expm1(-own - other)

    own, other = hazards(a, w)
    time, entry = rng.exponential(1 / (own + other)), rng.uniform(-1, 1, n).clip(0) * latest_entry
    lost = entry + rng.exponential(2 * np.exp(-0.3 * w))
    event = np.where(lost < time, 0, np.where(rng.random(n) < own / (own + other), 1, 2))
    table = {"a": a, "w": w, "time": np.minimum(time, lost), "event": event, "entry": entry}
    outcome = cd.TimeToEvent(horizon=1, cause=1, entry="entry" if latest_entry else None)
    return {name: x[time > entry] for name, x in table.items()}, {"outcome": outcome}, risk


def competing_and_late(rng):
    return censored(rng, 800, competing=0.3, latest_entry=0.8)


DESIGNS = {
    "linear, n = 300": plain,
    "linear, n = 40": small,
    "30 weighted clusters": survey,
    "logistic, about 55 events": rare,
    "Cox": censored,
    "Cox, competing events and late entry": competing_and_late,
}


def replicate(design, seed):
    """Whether the curve's band, the contrasts' band and one contrast's interval hold the truth."""
    table, roles, model = design(np.random.default_rng(seed))
    fit = cd.fit(table, exposure="a", covariates=["w"], rng=seed, n_jobs=1, **roles, **QUICK)
    asked = {"method": "regression", "n_resamples": 1999}
    curve = fit.band(target="curve", **asked)
    truth = model(curve.dose[:, None], W) @ MASS
    is_risk = fit.provenance.data.is_risk
    compared = fit.band(target="ratio" if is_risk else "contrast", reference=0, **asked)
    base = model(0, W) @ MASS
    change, at_1 = truth / base if is_risk else truth - base, np.abs(curve.dose - 1).argmin()
    return [
        ((curve.lower <= truth) & (truth <= curve.upper)).all(),
        ((compared.lower <= change) & (change <= compared.upper)).all(),
        compared.pointwise_lower[at_1] <= change[at_1] <= compared.pointwise_upper[at_1],
        compared.details["nonlinearity_pvalue"] < 0.05,
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    count = int(sys.argv[1]) if sys.argv[1:] else 400
    rows = {
        label: np.mean([replicate(design, SEED + k) for k in range(count)], axis=0)
        for label, design in DESIGNS.items()
    }
    columns = ["curve", "contrasts or ratios", "pointwise", "size of the test of nonlinearity"]
    table = pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("design")
    table.assign(replicates=count).round(4).to_csv(RESULTS)
