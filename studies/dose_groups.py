"""Coverage of the dose groups' intervals, and the size of their test of trend, in random worlds.

Each of `DESIGNS` changes a world's data and leaves its curve. Half of the worlds are flat.
"""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from random_worlds import OUTCOMES, World, draw
from scipy.special import expit

import causaldose as cd

RESULT = Path(__file__).resolve().parents[1] / "docs" / "results" / "dose-groups.csv"
SEEDS = range(100, 150)  # the method was chosen on seeds below 10
# The outcome of each design's worlds.
DESIGNS = {x: x for x in OUTCOMES} | {
    "rate": "count",
    "censored": "binary",
    "clusters": "normal",
    "weights": "normal",
    "imputations": "normal",
    "additive": "normal",
    "fixed effects": "normal",
}


def observed(world: World, design: str, rng: np.random.Generator) -> tuple[pd.DataFrame, Any]:
    """The table under a design, and the further options of `fit`."""
    table = pd.DataFrame(world.data["covariates"], columns=["u", "v", "w"])
    table = table.assign(y=world.data["outcome"], a=world.data["exposure"])
    table["weight"], n = world.data.get("weights", 1.0), len(table)
    # Forty sites, whose members have like doses.
    site = np.argsort(np.argsort(table.a + table.a.std() * rng.normal(size=n))) * 40 // n
    table["site"], shock = site, rng.normal(size=40)[site]
    if design == "rate":
        table["weight"] = rng.uniform(0.05, 1, n)
        table["y"] = rng.binomial(table.y.astype(int), table.weight)
        return table, {"person_time": "weight"}
    if design == "censored":
        time = np.where(table.y == 1, rng.uniform(size=n), 2)
        lost = rng.exponential(2 * np.exp(0.4 * table.u - 0.5 * table.a))
        table = table.assign(time=np.minimum(time, lost), died=(time < lost) & (time < 2))
        return table, {"outcome": cd.TimeToEvent(time="time", event="died", horizon=1)}
    if design == "clusters":
        return table.assign(y=table.y + shock / 2), {"cluster": "site"}
    if design == "weights":
        table["weight"] = 1 / (0.2 + 0.8 * expit(table.u + table.y))
        return table[rng.uniform(size=n) * table.weight < 1], {"weights": "weight"}
    if design == "imputations":
        table["u"] = table.u.mask(rng.uniform(size=n) < expit(table.v - 1.3))
        return table, {"missing": "adjust"}
    if design in ("additive", "fixed effects"):
        table["y"] = world.curve(table.a) + 0.5 * table.u - 0.4 * table.v + rng.normal(size=n)
    if design == "fixed effects":
        return table.assign(y=table.y + (shock + site / 20 - 39 / 40) / 2), {
            "fixed_effects": "site"
        }
    return table, {"weights": "weight"} if design == "case-control" else {}


def fitted(seed: int, design: str, *, flat: bool) -> tuple[cd.Fit, pd.DataFrame]:
    """The default fit, and its table with each row's true value of the curve."""
    # Every eighth monotone world is flat. Steps of 14 take each shape and size in turn.
    world = draw(8 * seed + 7 if flat else 14 * seed, DESIGNS[design], monotone=flat)
    table, options = observed(world, design, np.random.default_rng([seed, len(design)]))
    roles = {"outcome": "y", "exposure": "a", "covariates": ["u", "v", "w"]}
    fit = cd.fit(table, **(roles | options), rng=seed, n_jobs=1)
    return fit.additive() if design == "additive" else fit, table.assign(truth=world.curve(table.a))


def judged(fit: cd.Fit, table: pd.DataFrame, design: str) -> dict[str, float]:
    """The share of each kind of interval that holds its truth, and the trend's p-value."""
    means = fit.by_dose()
    group = np.searchsorted(means.high, table.a)
    truth = np.bincount(group, table.weight * table.truth) / np.bincount(group, table.weight)
    found = {"means": np.mean((means.lower <= truth) & (truth <= means.upper))}
    asked = {"differences": ("contrast", truth - truth[0])}
    if DESIGNS[design] != "normal":
        asked["ratios"] = "ratio", truth / truth[0]
    for name, (target, values) in asked.items():
        frame = fit.by_dose(target=target, reference=table.a.min())
        found[name] = np.mean(((frame.lower <= values) & (values <= frame.upper))[1:])
    return found | {"pvalue": frame.attrs["trend_pvalue"]}


def main() -> None:
    """Write each design's coverage and size, and those of all."""
    rows = []
    for seed in SEEDS:
        for design in DESIGNS:
            for flat in (False, True):
                found = judged(*fitted(seed, design, flat=flat), design)
                size = float(found.pop("pvalue") < 0.05)
                rows.append({"design": design, **found, "size": size if flat else np.nan})
    table = pd.DataFrame(rows)
    groups = pd.concat([table, table.assign(design="all")]).groupby("design", sort=False)
    summary = groups.mean().join(groups.sem().add_suffix("_error")).assign(worlds=groups.size())
    summary.round(3).to_csv(RESULT)


if __name__ == "__main__":
    warnings.simplefilter("ignore", cd.CausalDoseWarning)
    main()
