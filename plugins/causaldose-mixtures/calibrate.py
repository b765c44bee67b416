"""Print the README's tables: how `JointShift` does with 1,000 rows and the default learners.

    python calibrate.py RESULTS.jsonl [nhanes_pops_telomere.csv]

Each world is a random outcome model with a shift, from which ten samples are drawn. A line is added
to RESULTS.jsonl for each, so a stopped run resumes. Remove the file after changing the method.
"""

import json
import sys
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import attrs
import numpy as np
import pandas as pd
from causaldose_mixtures import JointShift, Mixture
from causaldose_mixtures.joint_shift import moves_of

import causaldose as cd
from causaldose.plugin import Floats, Sample

ROWS, SAMPLES = 1000, 10
FIRST_WORLD = 3000  # the ridges were chosen on worlds below this
SHIFTS = ({"multiply": 0.8}, {"add": 0.2}, {"quantile": 0.1})

World = tuple[JointShift, Floats, Callable[[np.random.Generator], Sample]]


def simulated(count: int, world: int, **options: str) -> World:
    """The package's own scenario."""
    scenario = Mixture(count, world=world, **options)
    shift = JointShift(scenario.exposures, **SHIFTS[world % len(SHIFTS)])
    return shift, scenario.true_value(SimpleNamespace(value=shift)), partial(scenario.draw, ROWS)


def slightly_bent(count: int, world: int) -> World:
    """A linear outcome with a fifth of the scenario's bends, which are then hard to see."""
    bent, straight = Mixture(count, world=world), Mixture(count, world=world, effects="linear")

    def outcome_mean(dose: Floats, covariates: Floats) -> Floats:
        means = bent.outcome_mean(dose, covariates), straight.outcome_mean(dose, covariates)
        return 0.2 * means[0] + 0.8 * means[1]

    def draw(rng: np.random.Generator) -> Sample:
        drawn = bent.draw(ROWS, rng)
        outcome = outcome_mean(drawn.dose, drawn.covariates) + rng.standard_normal(ROWS)
        return attrs.evolve(drawn, outcome=outcome)

    shift = JointShift(bent.exposures, **SHIFTS[world % len(SHIFTS)])
    population = bent.draw(100_000, np.random.default_rng(world))
    return shift, true_value(shift, population, outcome_mean), draw


def linear_in_logarithms(count: int, world: int) -> World:
    """The scenario's exposures as logarithms, which are normal, and an outcome linear in them."""
    scenario, slopes = Mixture(count, world=world), np.random.default_rng(world).normal(0, 0.3, 60)

    def outcome_mean(dose: Floats, covariates: Floats) -> Floats:
        return np.column_stack([dose, covariates]) @ slopes[: count + 3]

    def draw(n: int, rng: np.random.Generator) -> Sample:
        drawn = scenario.draw(n, rng)
        dose, covariates = np.log(drawn.dose), drawn.covariates.copy()
        covariates[:, 3:] = np.log(covariates[:, 3:])
        outcome = outcome_mean(dose, covariates) + rng.standard_normal(n)
        names = {"dose_name": drawn.dose_name, "covariate_names": drawn.covariate_names}
        return Sample(outcome=outcome, dose=dose, covariates=covariates, **names)

    shift = JointShift(scenario.exposures, add=np.log(0.8))
    population = draw(100_000, np.random.default_rng(world))
    return shift, true_value(shift, population, outcome_mean), partial(draw, ROWS)


def real(path: str, world: int) -> World:
    """Rows drawn from NHANES, with its 18 pollutants as they were measured."""
    data = pd.read_csv(path).dropna().drop(columns=["SEQN", "TELOMEAN"])
    exposures = [name for name in data if name.endswith("LA")]
    acting = ["age_cent", "ln_lbxcot", "LBXWBCSI"]
    names = [*exposures, *acting, *data.columns.drop([*exposures, *acting])]
    table, count = data[names].to_numpy(dtype=float), len(exposures)

    def scores(table: Floats) -> Floats:
        return np.hstack([np.log(table[:, :count]), table[:, count : count + 3]])

    def outcome_mean(dose: Floats, covariates: Floats) -> Floats:
        own = scores(table)
        z = (scores(np.column_stack([dose, covariates])) - own.mean(axis=0)) / own.std(axis=0)
        return Mixture(count, world=world).signal(z[:, :count], z[:, count:])

    population = Sample(
        outcome=outcome_mean(table[:, 0], table[:, 1:]),
        dose=table[:, 0],
        covariates=table[:, 1:],
        dose_name=names[0],
        covariate_names=tuple(names[1:]),
    )

    def draw(rng: np.random.Generator) -> Sample:
        rows = population.take(rng.integers(len(table), size=ROWS))
        return attrs.evolve(rows, outcome=rows.outcome + rng.standard_normal(ROWS))

    shift = JointShift(exposures, **({"multiply": 0.8}, {"quantile": 0.1})[world % 2])
    return shift, true_value(shift, population, outcome_mean), draw


def places(shift: JointShift, sample: Sample) -> list[int]:
    return [[sample.dose_name, *sample.covariate_names].index(x) for x in shift.exposures]


def true_value(shift: JointShift, population: Sample, outcome_mean: Callable) -> Floats:
    moves = moves_of(shift, population, places(shift, population))
    return moves.changes(outcome_mean).mean(axis=0)


def least_squares(shift: JointShift, sample: Sample) -> tuple[float, float]:
    """The joint effect by a linear regression, and its standard error for the population's."""
    moves = moves_of(shift, sample, places(shift, sample))
    design = np.column_stack([moves.table, np.ones(len(sample))])
    solver, steps = np.linalg.pinv(design), moves.moved[0] - moves.own
    slopes = solver @ sample.outcome
    noise = np.sum((sample.outcome - design @ slopes) ** 2) / (len(design) - len(slopes))
    changes = steps @ slopes[moves.places]
    of_slopes = noise * np.sum((steps.mean(axis=0) @ solver[moves.places]) ** 2)
    return changes.mean(), np.sqrt(of_slopes + changes.var() / len(changes))


def estimate(shift: JointShift, sample: Sample, rng: np.random.Generator) -> cd.Estimate:
    table = pd.DataFrame(sample.covariates, columns=sample.covariate_names)
    covariates = [name for name in table if name not in shift.exposures]
    table = table.assign(**{sample.dose_name: sample.dose}, y=sample.outcome, **sample.columns)
    return cd.estimate(
        table,
        shift,
        outcome=cd.TimeToEvent(time="time", event="event", horizon=5) if sample.columns else "y",
        covariates=covariates,
        weights=sample.weights if "weights" in sample.designs else None,
        cluster=sample.clusters,
        rng=rng,
        n_jobs=1,
    )


def measured(make: Callable[[int], World], world: int) -> dict[str, float]:
    """Each measure's mean over one world's samples. Every sample counts, warned of or not."""
    shift, truth, draw = make(world)
    rows = []
    for rng in np.random.default_rng(world).spawn(SAMPLES):
        sample = draw(rng)
        found = estimate(shift, sample, rng)
        covered = (found.lower <= truth) & (truth <= found.upper)
        at_once = (found.simultaneous_lower <= truth) & (truth <= found.simultaneous_upper)
        linear, error = least_squares(shift, sample)
        rows.append(
            {
                "joint": covered[0],
                "single": covered[1:].mean(),
                "first": covered[1],
                "at once": at_once.all(),
                "warned": bool(found.details["poor_overlap"]),
                "rejects": found.details["interaction"]["pvalue"] <= 0.05,
                "linear covers": abs(linear - truth[0]) <= 1.96 * error,
                "ratio": found.std_error[0] / error,
            }
        )
    return pd.DataFrame(rows).astype(float).mean().to_dict()


def cases(nhanes: str | None) -> Iterator[tuple[str, int, Callable[[int], World]]]:
    """Each row's label, its number of worlds, and what makes one."""
    for count, worlds in ((2, 90), (5, 90), (20, 48)):
        yield f"{count} exposures", worlds, partial(simulated, count)
    if nhanes:
        yield "NHANES's 18 pollutants", 30, partial(real, nhanes)
    for design in ("weights", "clusters"):
        yield f"5, with {design}", 30, partial(simulated, 5, design=design)
    for outcome in ("binary", "censored"):
        yield f"5, {outcome} outcome", 30, partial(simulated, 5, outcome=outcome)
    for count, worlds in ((2, 45), (5, 45), (20, 18)):
        yield f"{count}, slight bends", worlds, partial(slightly_bent, count)
    for count, worlds in ((2, 45), (5, 45), (20, 18)):
        yield f"{count}, no interaction", worlds, partial(simulated, count, effects="additive")
    for count, worlds in ((2, 9), (5, 9), (20, 6)):
        yield f"{count}, normal and linear", worlds, partial(linear_in_logarithms, count)
    for count, worlds in ((2, 9), (5, 9), (20, 6)):
        yield f"{count}, skewed and linear", worlds, partial(simulated, count, effects="linear")


def row(label: str, worlds: pd.DataFrame) -> str:
    """Means, and Monte Carlo errors that take the worlds as the units."""
    means, errors = worlds.mean(), worlds.sem()
    cells = [f"{means[x]:.3f} ({errors[x]:.3f})" for x in ("joint", "single", "at once", "rejects")]
    cells += [f"{means[x]:.2f}" for x in ("warned", "linear covers", "ratio")]
    return f"| {label} | {SAMPLES * len(worlds):,} | {' | '.join(cells)} |"


def main(results: str, nhanes: str | None = None) -> None:
    warnings.simplefilter("ignore", cd.CausalDoseWarning)
    path = Path(results)
    lines = map(json.loads, path.read_text().splitlines()) if path.exists() else ()
    done: dict[tuple[str, int], Any] = {(label, world): x for label, world, x in lines}
    print(
        "| Data | Samples | Joint | Each alone | All at once | Finds interaction | Poor overlap "
        "| Least squares covers | Error over its |\n" + "|---" * 9 + "|"
    )
    for label, count, make in cases(nhanes):
        worlds = range(FIRST_WORLD, FIRST_WORLD + count)
        for world in worlds:
            if (label, world) not in done:
                done[label, world] = measured(make, world)
                with path.open("a") as file:
                    print(json.dumps([label, world, done[label, world]]), file=file)
        print(row(label, pd.DataFrame([done[label, world] for world in worlds])), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
