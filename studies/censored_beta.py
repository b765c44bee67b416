"""A time to event on the design of Kennedy, Ma, McHugh and Small (2017), heavily censored.

    python studies/censored_beta.py [REPLICATES]

Their paper is "Non-parametric methods for doubly robust estimation of continuous treatment
effects". Its chance of a binary outcome is here the chance of being alive at time 1, under a
constant hazard. The censoring is ours, and depends on the dose and a covariate.
"""

import sys
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import causaldose as cd

SEED, N = 5_000, 1_000
EVERYONE = np.random.default_rng(0).normal(size=(20_000, 4))
DOSES = np.linspace(0, 20, 201)


def alive(dose, w):
    slope = 0.1 - 0.1 * w[:, 0] + 0.1 * w[:, 2] - 0.13**3 * dose**2
    return expit(1 + w @ [0.2, 0.2, 0.3, -0.1] + dose * slope)


RISKS = [1 - alive(dose, EVERYONE).mean() for dose in DOSES]


def curve(dose):
    return np.interp(dose, DOSES, RISKS)


def replicate(seed):
    rng = np.random.default_rng(seed)
    w = rng.normal(size=(N, 4))
    share = expit(-0.8 + w @ [0.1, 0.1, -0.1, 0.2])
    dose = 20 * rng.beta(share, 1 - share)
    death = rng.exponential(-1 / np.log(alive(dose, w)))
    loss = rng.exponential(np.exp(0.2 - 0.04 * dose - 0.3 * w[:, 0]))
    outcome = cd.TimeToEvent(time=np.minimum(death, loss), event=death <= loss, horizon=1)
    with warnings.catch_warnings(record=True, action="always") as caught:
        fit = cd.fit(outcome=outcome, exposure=dose, covariates=w, rng=seed)
        pvalue = fit.test(null=curve, n_resamples=999).pvalue
        band = fit.band(target="curve", n_resamples=999)
    truth = curve(band.dose)
    outside = np.maximum(band.lower - truth, truth - band.upper)
    return {
        "censored": np.mean(loss < np.minimum(death, 1)),
        "size": pvalue <= 0.05,
        "coverage": np.all(outside <= 0),
        "coverage of risks below 0.99": np.all(outside[truth < 0.99] <= 0),
        "coverage to within 0.01": np.all(outside <= 0.01),
        "warns": bool(caught),
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 200
    print(pd.DataFrame(map(replicate, range(SEED, SEED + count))).agg(["mean", "sem"]).round(3).T)
