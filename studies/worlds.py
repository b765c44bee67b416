"""The main study of the default band's coverage, and of the test's size, in random worlds.

Usage: python studies/worlds.py [REPLICATES]. Each kind of outcome gets that many worlds, and a
multiple of 39 gives every shape each sample size equally often. Replicates are kept in
studies/worlds-results, so a run that is stopped resumes; delete that folder to start afresh.
The summaries go to docs/results/worlds.csv and docs/results/worlds-variants.csv.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from random_worlds import World, draw, replicates
from threadpoolctl import threadpool_limits

import causaldose as cd
from causaldose.plugin import Floats

FIRST_SEED, DRAWS = 7_800, 999  # the band was tuned on lower seeds
KEPT = Path(__file__).with_name("worlds-results") / "replicates.csv"
RESULTS = Path(__file__).parents[1] / "docs/results"
VARIANTS: dict[str, dict[str, Any]] = {
    "curve": {"target": "curve"},
    "contrast with the median dose": {"target": "contrast"},
    "slope": {"target": "slope"},
    "curve, without jumps": {"target": "curve", "method": "spline(feature_chance=0)"},
    "curve, without the tails' allowance": {
        "target": "curve",
        "method": "spline(tail_roughness=1)",
    },
}
RATES = ("coverage", "silent_miss", "size", "silent_size", "warns")


def true_target(world: World, band: cd.Band) -> Floats:
    """What the band should hold at its doses."""
    if band.target == "slope":
        return (world.curve(band.dose + 1e-7) - world.curve(band.dose)) / 1e-7
    base = 0 if band.reference is None else world.curve(np.array([band.reference]))
    return world.curve(band.dose) - base


def replicate(case: tuple[int, str]) -> list[dict[str, Any]]:
    """A row for each variant of the band.

    Widths are over the central 95% of doses, and but for a normal outcome relative to the curve.
    """
    seed, outcome = case
    world = draw(seed, outcome)
    low, median, high = np.quantile(world.data["exposure"], [0.025, 0.5, 0.975])
    rows = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        fit = cd.fit(**world.data, rng=seed, n_jobs=1)
        test = fit.test(null=world.curve, n_resamples=DRAWS)
        for variant, asked in VARIANTS.items():
            reference = median if asked["target"] == "contrast" else None
            band = fit.band(**asked, reference=reference, n_resamples=DRAWS)
            truth, central = true_target(world, band), (low <= band.dose) & (band.dose <= high)
            covers = np.all((band.lower <= truth) & (truth <= band.upper))
            unit = 1 if outcome == "normal" else world.curve(band.dose)
            rows.append(
                {
                    **{"seed": seed, "outcome": outcome, "shape": world.shape, "variant": variant},
                    "coverage": covers,
                    "silent_miss": not (covers or band.provenance.warnings),
                    "width": ((band.upper - band.lower) / unit)[central].mean(),
                    "size": test.pvalue <= 0.05,
                    "silent_size": test.pvalue <= 0.05 and not test.provenance.warnings,
                    "warns": bool(band.provenance.warnings or test.provenance.warnings),
                }
            )
    return rows


def summary(runs: pd.DataFrame, by: str) -> pd.DataFrame:
    """The means in each group, with their Monte Carlo errors."""
    groups = runs.groupby(by, sort=False)[[*RATES, "width"]]
    table = groups.mean().join(groups.sem().add_suffix("_se")).assign(replicates=groups.size())
    return table.rename_axis("group").assign(by=by).round(4)


def main(count: int) -> None:
    """Run the replicates that are not kept yet, and summarize all that are."""
    runs = replicates(replicate, range(FIRST_SEED, FIRST_SEED + count), KEPT)
    default = runs[runs["variant"] == "curve"]
    pd.concat([summary(default, "outcome"), summary(default, "shape")]).to_csv(
        RESULTS / "worlds.csv"
    )
    jumps = runs["shape"].isin(["step", "stairs"]).map({True: "jumps", False: "smooth"})
    parts = [summary(rows, "variant").assign(by=name) for name, rows in runs.groupby(jumps)]
    pd.concat(parts).to_csv(RESULTS / "worlds-variants.csv")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 195)
