"""The monotone band's coverage and width, beside the default's, on monotone curves drawn at random.

Usage: python studies/monotone.py [REPLICATES]. Each kind of outcome gets that many worlds, and a
multiple of 24 gives every shape each sample size equally often. Replicates are kept in
studies/monotone-results, so a run that is stopped resumes; delete that folder to start afresh.
The summary goes to docs/results/monotone.csv.
"""

import sys
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from random_worlds import draw, replicates
from threadpoolctl import threadpool_limits

import causaldose as cd

FIRST_SEED, DRAWS = 4_800, 999  # the band was written while looking at lower seeds
KEPT = Path(__file__).with_name("monotone-results") / "replicates.csv"
RESULT = Path(__file__).parents[1] / "docs/results/monotone.csv"


def replicate(case: tuple[int, str]) -> list[dict[str, Any]]:
    """A row for each target. Widths are compared over the central 95% of doses."""
    seed, outcome = case
    world = draw(seed, outcome, monotone=True)
    dose = world.data["exposure"]
    low, median, high = np.quantile(dose, [0.025, 0.5, 0.975])
    rises = world.curve(np.array(high)) >= world.curve(np.array(low))
    method = "monotone('increasing')" if rises else "monotone('decreasing')"
    origins = {
        "curve": 0,
        "centered": np.average(world.curve(dose), weights=world.data.get("weights")),
        "contrast": world.curve(median),
    }
    rows = []
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        fit = cd.fit(**world.data, rng=seed, n_jobs=1)
        for target, origin in origins.items():
            reference = median if target == "contrast" else None
            asked = {"target": target, "reference": reference, "n_resamples": DRAWS}
            default = fit.band(**asked)
            truth = world.curve(default.dose) - origin
            central = (low <= default.dose) & (default.dose <= high)
            row = {"seed": seed, "outcome": outcome, "shape": world.shape, "target": target}
            row["default_coverage"] = covers(default, truth)
            try:
                band = fit.band(method=method, **asked)
            except cd.EmptyBandError:
                rows.append(row | {"coverage": False, "empty": True, "width": np.nan})
                continue
            own, usual = (np.median((x.upper - x.lower)[central]) for x in (band, default))
            rows.append(
                row | {"coverage": covers(band, truth), "empty": False, "width": own / usual}
            )
    return rows


def covers(band: cd.Band, truth: np.ndarray) -> bool:
    """Whether the band holds the truth at every dose, but for rounding."""
    return bool(np.all((band.lower <= truth + 1e-12) & (truth - 1e-12 <= band.upper)))


def summary(runs: pd.DataFrame, by: str) -> pd.DataFrame:
    """The rates in each group with their Monte Carlo errors, and the median ratio of widths."""
    groups = runs.groupby(["target", by], sort=False)
    rates = groups[["coverage", "default_coverage", "empty"]]
    table = rates.mean().join(rates.sem().add_suffix("_se"))
    table = table.assign(width=groups["width"].median(), replicates=groups.size())
    return table.rename_axis(["target", "group"]).round(4)


def main(count: int) -> None:
    """Run the replicates that are not kept yet, and summarize all that are."""
    runs = replicates(replicate, range(FIRST_SEED, FIRST_SEED + count), KEPT).assign(all="all")
    pd.concat([summary(runs, by) for by in ("all", "outcome", "shape")]).to_csv(RESULT)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 168)
