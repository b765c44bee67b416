"""Take each step of the fit away in turn, and write the rejection rates to the manual's results.

The two learners never see each other, so one fit serves a change to each, and the adjustments
are then applied to any pairing. A study file would fit everything again for each row.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import attrs
import numpy as np
import pandas as pd
from joblib import Parallel, delayed

import causaldose as cd
from causaldose.plugin import Inquiry, Nuisances, resolve

SEED = 201
SCENARIOS = {
    "nonlinear": 500,
    "interactions": 500,
    "weak-confounders(n_covariates=20)": 300,
    "paper('sine')": 300,
}
OUTCOME = {
    "outcome without glm": "stack(['spline', 'lightgbm(learning_rate=0.25)'])",
    "outcome without splines": "stack(['glm', 'lightgbm(learning_rate=0.25)'])",
    "outcome without trees": "stack(['glm', 'spline'])",
}
EXPOSURE = {
    "dose with normal noise": "location-scale('spline', noise='normal')",
    "dose with a constant spread": "location-scale('spline', spread=None)",
    "dose by a linear model": "normal",
}
DEFAULT = ("truncate", "soft-cap", "second-order")
ADJUSTMENTS = {
    "without the second-order correction": ("truncate", "soft-cap"),
    "without the soft cap": ("truncate", "second-order"),
    "without truncation": ("soft-cap", "second-order"),
    "with balance and repair too": ("truncate", "balance", "repair", "soft-cap", "second-order"),
}


def pvalue(nuisances: Nuisances, steps: tuple[str, ...] = DEFAULT) -> float:
    """The default test, after these adjustments."""
    for step in steps:
        nuisances = resolve("adjustment", step).value.adjust(nuisances, np.random.default_rng(0))
    inquiry = Inquiry(
        nuisances=nuisances,
        function_class=resolve("function-class", "adaptive"),
        estimator=resolve("estimator", "one-step"),
        bootstrap=resolve("bootstrap", "gaussian"),
        n_resamples=499,
        seed=0,
    )
    return float(resolve("test", "supremum").value.test(inquiry, "flat").pvalue)


def replicate(scenario: str, seed: int) -> dict[str, Any]:
    """Every variant's p-value on one data set."""
    warnings.simplefilter("ignore")
    rng = np.random.default_rng([SEED, seed])
    sample = resolve("scenario", scenario).value.draw(SCENARIOS[scenario], rng)

    def fitted(outcome: str | None = None, exposure: str | None = None) -> Nuisances:
        data = {"outcome": sample.outcome, "exposure": sample.dose, "covariates": sample.covariates}
        learners = {"outcome_learner": outcome, "exposure_learner": exposure}
        return cd.fit(**data, **learners, adjustments=[], rng=seed).nuisances

    full = fitted()
    found = {"the default": pvalue(full)}
    found |= {name: pvalue(full, steps) for name, steps in ADJUSTMENTS.items()}
    others = map(fitted, OUTCOME.values(), EXPOSURE.values())
    for outcome, exposure, other in zip(OUTCOME, EXPOSURE, others, strict=True):
        found[outcome] = pvalue(attrs.evolve(full, outcome_grid=other.outcome_grid))
        found[exposure] = pvalue(attrs.evolve(other, outcome_grid=full.outcome_grid))
    return {"scenario": scenario, **found}


if __name__ == "__main__":
    replicates = int(sys.argv[1]) if len(sys.argv) > 1 else 150
    tasks = (delayed(replicate)(x, seed) for seed in range(replicates) for x in SCENARIOS)
    pvalues = pd.DataFrame(Parallel(-1)(tasks)).set_index("scenario")
    rates = (pvalues <= 0.05).groupby("scenario", sort=False).mean().T.rename_axis("variant")
    rates.assign(replicates=replicates).to_csv(
        Path(__file__).parents[1] / "docs/results/ablation.csv"
    )
