"""Dose-response worlds drawn at random, so that no constant can be fitted to a chosen curve.

A world has a shape with random constants, a distribution of doses, a sample size and an effect of
random size, which differs between people. Its outcome is one of `OUTCOMES`.
"""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, ndtr, ndtri
from scipy.stats import qmc

from causaldose.plugin import Floats

Curve = Callable[[Floats], Floats]
SIZES = (300, 1_000, 3_000)  # a rare outcome has three times as many rows
OUTCOMES = ("normal", "binary", "rare", "count", "cost", "case-control")
_LOG_ODDS = {"binary": -0.8, "rare": -3.4, "case-control": -4.8}
_POPULATION = ndtri(qmc.Sobol(3, seed=0).random(2**14))


class World(NamedTuple):
    """The arguments of `fit`, and the true curve."""

    shape: str
    data: dict[str, Any]
    curve: Curve


def _random_function(rng: np.random.Generator, freedom: int) -> Curve:
    """A Matern process with smoothness `freedom` / 2, as a sum of cosines."""
    frequencies = rng.standard_t(freedom, 200) / rng.uniform(0.25, 0.8)
    phases, knots = rng.uniform(0, 2 * np.pi, 200), np.linspace(0, 1.5, 400)
    values = np.cos(np.outer(knots, frequencies) + phases).sum(axis=1)
    return lambda a: np.interp(a, knots, values)


def _stairs(rng: np.random.Generator, count: int) -> Curve:
    """Jumps up or down, on a slope."""
    places = 0.2 + 0.55 * (np.arange(count) + rng.uniform(0.1, 0.9, count)) / count
    heights = rng.choice([-1, 1], count) * rng.uniform(0.7, 1.3, count)
    slope = rng.uniform(-0.6, 0.6)
    return lambda a: (a[..., None] > places) @ heights + slope * a


def shapes(rng: np.random.Generator) -> dict[str, Curve]:
    """One curve of each shape, for doses that are mostly from 0 to 1."""
    place, size = rng.uniform(0.2, 0.6), rng.uniform()
    return {
        "line": lambda a: a,
        "saturating": lambda a: a / (a + 0.02 * 30**size),
        "sigmoid": lambda a: expit((a - place) * 6 * 5**size),
        "power": lambda a: a ** (0.3 * 10**size),
        "threshold": lambda a: np.maximum(a - place, 0),
        "valley": lambda a: np.abs(a - place) ** (1.5 + size),
        "umbrella": lambda a: a ** (0.5 + 2 * size) * np.exp(-(0.5 + 2 * size) * a / place),
        "bump": lambda a: np.exp(-(((a - place) / (0.08 * 3**size)) ** 2)) + (place - 0.4) * a,
        "wave": lambda a: np.sin((5 + 7 * size) * a ** (0.8 + place) + 20 * place),
        "smooth": _random_function(rng, 5),
        "rough": _random_function(rng, 3),
        "step": _stairs(rng, 1),
        "stairs": _stairs(rng, rng.integers(2, 4)),
    }


def monotone_shapes(rng: np.random.Generator) -> dict[str, Curve]:
    """Those shapes that never fall, with steps that only rise and a curve that is flat."""
    rising = ("line", "saturating", "sigmoid", "power", "threshold")
    curves = {name: curve for name, curve in shapes(rng).items() if name in rising}
    places, heights = rng.uniform(0.2, 0.7, 3), rng.uniform(0.5, 1.5, 3)
    return curves | {
        "step": lambda a: 1.0 * (a > places[0]),
        "stairs": lambda a: (a[..., None] > places) @ heights,
        "flat": np.zeros_like,
    }


def _mean(outcome: str, effect: Floats, w: Floats) -> Floats:
    """Each person's mean outcome, given the dose's effect on the scale of the link."""
    linear = effect * (1 + 0.3 * w[:, 0]) + 0.5 * w[:, 0] - 0.4 * w[:, 1] + 0.5 * np.abs(w[:, 2])
    if outcome in _LOG_ODDS:
        return expit(linear + _LOG_ODDS[outcome])
    return linear if outcome == "normal" else np.exp(linear)


def _doses(rng: np.random.Generator, w: Floats) -> Floats:
    """Even, bell-shaped or skewed doses, of which the covariates explain a fifth."""
    score = 0.35 * w[:, 0] - 0.28 * w[:, 1] + 0.89 * rng.normal(size=len(w))
    even, bell, skewed = ndtr(score), np.clip(0.5 + score / 6, 0, 1), 0.28 * np.exp(score / 1.8)
    return [even, bell, np.minimum(skewed, 1.4)][rng.integers(3)]


def draw(seed: int, outcome: str, *, monotone: bool = False) -> World:
    """Successive seeds take each shape in turn, and then each sample size."""
    rng = np.random.default_rng([OUTCOMES.index(outcome), seed])
    curves = monotone_shapes(rng) if monotone else shapes(rng)
    turn, place = divmod(seed, len(curves))
    name, n = list(curves)[place], SIZES[turn % len(SIZES)]
    w = rng.normal(size=(n * {"rare": 3, "case-control": 60}.get(outcome, 1), 3))
    dose = _doses(rng, w)
    usual = curves[name](np.linspace(*np.quantile(dose, [0.025, 0.975]), 100))
    height = rng.choice([-0.3, 0.3]) * 6 ** rng.uniform()  # over the central 95% of doses

    def effect(a: Floats) -> Floats:
        change = curves[name](np.asarray(a)) - usual.mean()
        return np.clip(height * change / (np.ptp(usual) or 1), -3, 3)

    expected = _mean(outcome, effect(dose), w)
    if outcome in _LOG_ODDS:
        y = rng.binomial(1, expected)
    elif outcome == "count":
        y = rng.negative_binomial(3, 3 / (3 + expected))
    else:
        y = rng.normal(expected) if outcome == "normal" else rng.exponential(expected)
    data = {"outcome": y.astype(float), "exposure": dose, "covariates": w}
    if outcome == "case-control":
        controls, cases = (np.flatnonzero(y == k)[: n // 2] for k in (0, 1))
        data["weights"] = (np.bincount(y) / [len(controls), len(cases)])[y]
        data = {role: x[np.append(controls, cases)] for role, x in data.items()}
    effects = np.linspace(-3, 3, 121)
    means = [_mean(outcome, x, _POPULATION).mean() for x in effects]
    return World(name, data, lambda a: np.interp(effect(a), effects, means))


def replicates(
    replicate: Callable[[tuple[int, str]], list[dict[str, Any]]], seeds: range, kept: Path
) -> pd.DataFrame:
    """The rows of each seed and outcome. They are kept in a file, so that a stopped run resumes."""
    kept.parent.mkdir(exist_ok=True)
    done = pd.read_csv(kept)[["seed", "outcome"]].to_numpy().tolist() if kept.exists() else []
    cases = [(seed, x) for seed in seeds for x in OUTCOMES if [seed, x] not in done]
    with ProcessPoolExecutor() as workers:
        for rows in workers.map(replicate, cases):
            pd.DataFrame(rows).to_csv(kept, mode="a", header=not kept.exists(), index=False)
    return pd.read_csv(kept)
