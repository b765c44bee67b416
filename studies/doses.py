"""How often the intervals for a target dose and for the best dose hold it, in random worlds.

Usage: python studies/doses.py [REPLICATES]. Each kind of outcome gets that many worlds, and a
multiple of 39 gives every shape each sample size equally often. Each normal or binary world is also
run as a trial with five to seven doses. Replicates are kept in studies/doses-results, so a run that
is stopped resumes. The summary goes to docs/results/doses.csv.

The target is half of the curve's largest change above the reference, over the central 95% of doses.
The reference is the dose's lowest decile, or a trial's control.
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

FIRST_SEED, DRAWS = 7_800, 999  # the method was written while looking at lower seeds
TURNING = ("valley", "umbrella")
KEPT = Path(__file__).with_name("doses-results") / "replicates.csv"
RESULT = Path(__file__).parents[1] / "docs/results/doses.csv"


def trial(world: World, seed: int, outcome: str) -> dict[str, Any]:
    """Equal arms of 10 to 200, at even or at doubling doses, with no covariates."""
    rng = np.random.default_rng(seed)
    count, top = rng.integers(5, 8), np.quantile(world.data["exposure"], 0.975)
    spacings = np.linspace(0, 1, count), np.append(0, 2.0 ** np.arange(2 - count, 1))
    dose = np.repeat(top * spacings[rng.integers(2)], int(10 * 20 ** rng.uniform()))
    mean = world.curve(dose)
    y = rng.normal(mean, 0.5) if outcome == "normal" else rng.binomial(1, mean)
    return {"outcome": y.astype(float), "exposure": dose}


def answers(world: World, data: dict[str, Any], seed: int, is_trial: bool) -> dict[str, Any]:
    """Whether each limit holds, and how near it comes."""
    dose = data["exposure"]
    low, reference, high = np.quantile(dose, [0.025, 0 if is_trial else 0.1, 0.975])
    grid = np.linspace(dose.min(), dose.max(), 5_000)
    change = world.curve(grid) - world.curve(np.array(reference))
    ahead = change[(reference < grid) & (grid <= high)]
    effect = ahead[np.abs(ahead).argmax()] / 2
    truth = grid[(grid > reference) & (change / effect >= 1)][0]

    # A curve that turns is asked for its turning point, and any other for either extreme.
    turns_up = change.min() < change[[0, -1]].min()
    is_lowest = turns_up if world.shape in TURNING else seed % 2 == 0
    best = grid[np.isclose(change, change.min() if is_lowest else change.max(), 0, 1e-9)]

    fit = cd.fit(**data, rng=seed, n_jobs=1)
    found = fit.target_dose(change=effect, reference=reference, n_resamples=DRAWS)
    row = {
        "lower_holds": found.lower <= truth,
        "upper_holds": found.upper >= truth - (grid[1] - grid[0]),
        "distance": (found.lower - reference) / (truth - reference),
    }
    found = fit.best_dose("lowest" if is_lowest else "highest", n_resamples=DRAWS)
    row["best_holds"] = bool(((found.lower <= best) & (best <= found.upper)).any())
    row["best_width"] = (min(found.upper, high) - max(found.lower, low)) / (high - low)
    return row


def replicate(case: tuple[int, str]) -> list[dict[str, Any]]:
    """A row for the world, and for any trial in it."""
    seed, outcome = case
    world = draw(seed, outcome)
    size = len(world.data["exposure"]) // (3 if outcome == "rare" else 1)
    designs = {f"n = {size:,}": world.data}
    if outcome in ("normal", "binary"):
        designs["trial"] = trial(world, seed, outcome)
    named = {"seed": seed, "outcome": outcome, "shape": world.shape}
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        return [
            named | {"design": name} | answers(world, data, seed, name == "trial")
            for name, data in designs.items()
        ]


def summary(runs: pd.DataFrame) -> dict[str, float]:
    """The rates with their Monte Carlo errors, and the medians."""
    rates = runs.filter(like="holds")
    medians = runs[["distance", "best_width"]].median()
    return {"replicates": len(runs), **rates.mean(), **rates.sem().add_suffix("_se"), **medians}


def main(count: int) -> None:
    """Run the replicates that are not kept yet, and summarize all that are."""
    runs = replicates(replicate, range(FIRST_SEED, FIRST_SEED + count), KEPT)
    largest = runs[runs["design"] == "n = 3,000"]
    groups = {
        "all": runs,
        **dict(list(runs.groupby("design", sort=False))),
        **dict(list(runs.groupby("outcome", sort=False))),
        **{f"n = 3,000, {name}": x for name, x in largest.groupby("outcome", sort=False)},
        "J or umbrella": runs[runs["shape"].isin(TURNING)],
        **dict(list(runs.groupby("shape", sort=False))),
    }
    table = pd.DataFrame({name: summary(x) for name, x in groups.items()}).T
    table.astype({"replicates": int}).rename_axis("group").round(4).to_csv(RESULT)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 156)
