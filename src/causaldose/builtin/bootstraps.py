"""Multiplier bootstraps."""

from collections.abc import Callable

import attrs
import numpy as np

from causaldose.plugin import Floats, chunks

_GOLDEN = (1 + np.sqrt(5)) / 2


@attrs.frozen
class Gaussian:
    """Standard normal multipliers, sampled exactly in the scores' own dimension."""

    def draw(self, influence: Floats, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draw from N(0, influence' influence / n^2)."""
        covariance = influence.T @ influence / len(influence) ** 2
        scale = np.sqrt(np.diag(covariance))
        divisor = np.where(scale > 0, scale, 1)
        values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
        # The symmetric root is unique, so rounding cannot change the draws as it can eigenvectors.
        root = (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))) @ vectors.T
        return np.asarray(rng.standard_normal((n_draws, len(root))) @ (root * scale))


@attrs.frozen
class Rademacher:
    """Multipliers of -1 and 1 with equal chance."""

    def draw(self, influence: Floats, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draw the mean of the influence values times random signs."""

        def coins(shape: tuple[int, int]) -> np.ndarray:
            packed = rng.integers(256, size=(shape[0], -(-shape[1] // 8)), dtype=np.uint8)
            return np.unpackbits(packed, axis=1, count=shape[1])

        return _two_point(influence, n_draws, coins, -1.0, 1.0)


@attrs.frozen
class Mammen:
    """Mammen's two-point multipliers, whose third moment is 1, for skewed influence values."""

    def draw(self, influence: Floats, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draw the mean of the influence values times the multipliers."""

        def coins(shape: tuple[int, int]) -> np.ndarray:
            return np.asarray(rng.random(shape, dtype=np.float32) < (_GOLDEN - 1) / np.sqrt(5))

        return _two_point(influence, n_draws, coins, 1 - _GOLDEN, _GOLDEN)


def _two_point(
    influence: Floats,
    n_draws: int,
    coins: Callable[[tuple[int, int]], np.ndarray],
    low: float,
    high: float,
) -> Floats:
    """Multipliers are `high` where a coin is 1, else `low`. They are made in blocks of rows."""
    draws = np.zeros((n_draws, influence.shape[1]))
    for rows in chunks(len(influence), n_draws):
        block = influence[rows]
        draws += coins((n_draws, len(block))).astype(float) @ block
    return np.asarray(((high - low) * draws + low * influence.sum(axis=0)) / len(influence))
