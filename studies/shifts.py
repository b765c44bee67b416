"""Coverage of shift effects at n = 1,000. It resumes, and writes docs/results/shifts.csv.

    python studies/shifts.py [REPLICATES]

Each world returns covariates, doses, the true regression of those rows, and whether the outcome
is binary. The truth comes from 400,000 rows. It holds a dose at 0 where none can be negative, but
at no other edge, so the bias of holding doses within the sample's range counts against coverage.
"""

import functools
import json
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import causaldose as cd

HERE, SEED, N = Path(__file__).parent, 9_000, 1_000


def _confounding(w):
    return 0.8 * w[:, 0] + 0.5 * np.abs(w[:, 1]) + 0.4 * w[:, 0] * w[:, 2]


def explained(share, binary, rng, n):
    """The covariates explain this share of a normal dose, and modify its effect."""
    w = rng.normal(size=(n, 5))
    index = (w[:, 0] + 0.7 * w[:, 1] + 0.4 * (w[:, 2] ** 2 - 1)) / np.sqrt(1.81)
    scale = np.sqrt(1 / (1 - share))
    dose = np.sqrt(share) * scale * index + rng.normal(size=n)

    def mean(a):
        effect = (1 + 0.5 * np.tanh(w[:, 0])) * np.tanh(a / scale) + 0.1 * a
        return expit(effect + _confounding(w) - 0.5) if binary else effect + _confounding(w)

    return w, dose, mean, binary


def mass_at_zero(rng, n):
    w = rng.normal(size=(n, 5))
    index = 0.6 * w[:, 0] + 0.4 * w[:, 1]
    dose = (rng.uniform(size=n) < expit(index)) * rng.gamma(2, np.exp(0.3 * index))
    return w, dose, lambda a: (1 + 0.3 * w[:, 0]) * np.log1p(a) + _confounding(w), False


def whole_numbers(rng, n):
    w = rng.normal(size=(n, 5))
    dose = rng.poisson(np.exp(1.2 + 0.3 * w[:, 0] + 0.2 * w[:, 1])).astype(float)
    return w, dose, lambda a: (1 + 0.3 * w[:, 0]) * np.sqrt(1 + a) + _confounding(w), False


def hirano_imbens(rng, n):
    """The design of Hirano and Imbens (2004), "The propensity score with continuous treatments"."""
    w = rng.exponential(size=(n, 2))
    rate = w.sum(axis=1)
    return w, rng.exponential(1 / rate), lambda a: a + rate * np.exp(-a * rate), False


@functools.cache
def _nhefs():
    from causaldata import nhefs_complete

    people = nhefs_complete.load_pandas().data
    names = [
        "age",
        "wt71",
        "smokeintensity",
        "smokeyrs",
        "sex",
        "race",
        "education",
        "exercise",
        "active",
    ]
    return people[names].to_numpy(float), people.smkintensity82_71.to_numpy(float)


def nhefs(rng, n):
    """Real covariates and doses, drawn with replacement, and a simulated outcome."""
    w, dose = _nhefs()
    rows = rng.integers(len(dose), size=n)
    z = ((w - w.mean(axis=0)) / w.std(axis=0))[rows].clip(-3, 3)
    gain = 1 + 0.5 * np.tanh(z[:, 2])
    return (
        w[rows],
        dose[rows],
        lambda a: gain * np.tanh(a / 20) + _confounding(z[:, ::-1][:, 6:]),
        False,
    )


NORMAL = [{"add": 0.5}, {"at_most": 1.0}]
WORLDS = {
    **{
        f"{share:.0%} explained{', binary' * binary}": (
            functools.partial(explained, share, binary),
            NORMAL,
        )
        for binary, shares in ((False, (0.2, 0.6, 0.85)), (True, (0.2, 0.85)))
        for share in shares
    },
    "mass at zero": (mass_at_zero, [{"add": -0.5}, {"multiply": 0.8}, {"at_most": 3.0}]),
    "whole numbers": (whole_numbers, [{"add": -1.0}, {"at_most": 5.0}]),
    "NHEFS covariates": (nhefs, [{"add": -5.0}, {"at_most": 5.0}]),
    "Hirano and Imbens": (hirano_imbens, [{"add": 0.1}, {"multiply": 0.8}, {"at_most": 2.0}]),
}
MOVES = {"add": np.add, "multiply": np.multiply, "at_most": np.minimum}


@functools.cache
def truth(world, rule, value):
    _, dose, mean, _ = WORLDS[world][0](np.random.default_rng(0), 400_000)
    moved = MOVES[rule](dose, value).clip(0 if dose.min() >= 0 else None, None)
    return float(np.mean(mean(moved) - mean(dose)))


def fitted(world, seed):
    rng = np.random.default_rng(seed)
    w, dose, mean, binary = WORLDS[world][0](rng, N)
    outcome = rng.binomial(1, mean(dose)) if binary else mean(dose) + rng.normal(size=N)
    with warnings.catch_warnings(action="ignore"):  # a shift uses no adjustment
        return cd.fit(outcome=outcome, exposure=dose, covariates=w, adjustments=[], rng=seed)


def replicate(world, seed):
    fit = fitted(world, seed)
    for shift in WORLDS[world][1]:
        with warnings.catch_warnings(record=True, action="always") as caught:
            found = fit.shift(**shift)
        ((rule, value),) = shift.items()
        true = truth(world, rule, value)
        yield {
            "world": world,
            "seed": seed,
            "shift": f"{rule}={value:g}",
            "truth": true,
            "error": found.estimate - true,
            "std_error": found.std_error,
            "covers": bool(found.lower <= true <= found.upper),
            "warns": bool(caught),
        }


def main(count):
    store = HERE / "shifts-results" / "store.jsonl"
    store.parent.mkdir(exist_ok=True)
    store.touch()
    rows = [json.loads(line) for line in store.read_text().splitlines()]
    done = {(row["world"], row["seed"]) for row in rows}
    for seed in range(SEED, SEED + count):
        for world in (world for world in WORLDS if (world, seed) not in done):
            rows += (new := list(replicate(world, seed)))
            with store.open("a") as file:
                file.writelines(json.dumps(row) + "\n" for row in new)
    table = pd.DataFrame(rows).query(f"seed < {SEED + count}")
    summary = table.groupby(["world", "shift"], sort=False).agg(
        replicates=("seed", "size"),
        truth=("truth", "first"),
        bias=("error", "mean"),
        deviation=("error", "std"),
        std_error=("std_error", "mean"),
        coverage=("covers", "mean"),
        warns=("warns", "mean"),
    )
    summary.round(4).to_csv(HERE.parent / "docs" / "results" / "shifts.csv")
    print(summary.round(3).to_string())


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 300)
