"""Multiplier bootstraps."""

import math

import attrs
import numpy as np

from causaldose.plugin import Floats, chunks, options

_GOLDEN = (1 + np.sqrt(5)) / 2
_ROWS, _DRAWS = 512, 64  # a block of multipliers that stays in the processor's cache
_DIGITS = 7  # past this many binary digits of a chance, it is quicker to place the 1s one by one
_TIED_ROWS = 64  # with so few rows, draws can tie with each other or with the statistic


@attrs.frozen
class Gaussian:
    """Standard normal multipliers, sampled exactly in the scores' own dimension.

    References
    ----------
    Hudson et al. (2024), "An approach to nonparametric inference on the causal dose-response
    function", section 3.2.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u + w / 2
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> fit = cd.fit(**data, outcome_learner="glm", rng=0)
    >>> fit.test(bootstrap="gaussian", n_resamples=199).pvalue < 0.05
    True
    """

    methods_text = "a Gaussian multiplier bootstrap"

    def draw(self, influence: Floats, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draw from N(0, influence' influence / n^2)."""
        covariance = influence.T @ influence / len(influence) ** 2
        scale = np.sqrt(np.diag(covariance))
        divisor = np.where(scale > 0, scale, 1)
        values, vectors = np.linalg.eigh(covariance / np.outer(divisor, divisor))
        # The symmetric root is unique, so rounding cannot change the draws as it can eigenvectors.
        root = (vectors * np.sqrt(np.where(values > 1e-14 * values[-1], values, 0))) @ vectors.T
        draws = rng.standard_normal((n_draws, len(root)))
        for rows in chunks(n_draws, 128 * len(root)):  # small enough for the processor's cache
            draws[rows] = draws[rows] @ (root * scale)
        return draws


@attrs.frozen(kw_only=True)
class Rademacher:
    """Multipliers of -1 and 1 with equal chance, but normal ones for any dominant rows.

    A few signs have a short-tailed sum. So where a few rows make up most of a score, as at the
    rare doses of one that is mostly zero, signs alone give p-values that are too small.
    `studies/dominant_rows.py` measures the size of the test in that case, under each bootstrap.

    Parameters
    ----------
    dominant
        A row is dominant if it holds more than this share of any score's variance. With None,
        every row gets a sign.

    References
    ----------
    Hudson et al. (2024), "An approach to nonparametric inference on the causal dose-response
    function", section 3.2.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u + w / 2
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> fit = cd.fit(**data, outcome_learner="glm", rng=0)
    >>> fit.test(bootstrap="rademacher", n_resamples=199).pvalue < 0.05
    True
    """

    # The other rows then count as 20 or more, whose signs have a sum with a kurtosis of over 2.9.
    dominant: float | None = attrs.field(default=0.05, validator=options.number(0, 1, also=[None]))

    @property
    def methods_text(self) -> str:
        """For the methods paragraph."""
        text = "a Rademacher multiplier bootstrap"
        if self.dominant:
            text += " (with Gaussian multipliers for any dominant rows)"
        return text

    def draw(self, influence: Floats, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draw the mean of the influence values times the multipliers."""
        large = np.zeros(len(influence), dtype=bool)
        if self.dominant is not None:
            limit = np.sqrt(self.dominant * np.einsum("ij,ij->j", influence, influence))
            for rows in chunks(*influence.shape):
                large[rows] = (np.abs(influence[rows]) > limit).any(axis=1)
        if not large.any():
            return _two_point(influence, n_draws, rng, -1.0, 1.0)
        draws = large.mean() * Gaussian().draw(influence[large], n_draws, rng)
        if not large.all():
            draws += (1 - large.mean()) * _two_point(influence[~large], n_draws, rng, -1.0, 1.0)
        return np.asarray(draws)


@attrs.frozen
class Mammen:
    """Mammen's two-point multipliers, whose third moment is 1, for skewed influence values.

    References
    ----------
    Mammen (1993), "Bootstrap and wild bootstrap for high dimensional linear models".

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u + w / 2
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> fit = cd.fit(**data, outcome_learner="glm", rng=0)
    >>> fit.test(bootstrap="mammen", n_resamples=199).pvalue < 0.05
    True
    """

    methods_text = "a multiplier bootstrap with Mammen's two-point weights"

    def draw(self, influence: Floats, n_draws: int, rng: np.random.Generator) -> Floats:
        """Draw the mean of the influence values times the multipliers."""
        return _two_point(influence, n_draws, rng, 1 - _GOLDEN, _GOLDEN)


def _two_point(
    influence: Floats, n_draws: int, rng: np.random.Generator, low: float, high: float
) -> Floats:
    """Draws whose multipliers are `low` or `high`, with the chances that give them a mean of 0."""
    chance, (n, width) = low / (low - high), influence.shape
    sums = np.zeros((n_draws, width))
    for rows in chunks(n, width):
        if n <= _TIED_ROWS:
            sums += _random_sums(influence[rows], n_draws, chance, rng)
        else:
            # Single precision is twice as fast. On orthonormal columns it errs by about 1e-6 of a
            # standard deviation in every direction, however nearly collinear the scores are.
            basis, mixing = np.linalg.qr(influence[rows])
            sums += _random_sums(basis.astype(np.float32), n_draws, chance, rng) @ mixing
    return np.asarray(((high - low) * sums + low * influence.sum(axis=0)) / n)


def _random_sums(values: Floats, n_draws: int, chance: float, rng: np.random.Generator) -> Floats:
    """Sums of the rows, each of which is included with this chance, shape (n_draws, columns)."""
    n_blocks, width = math.ceil(n_draws / _DRAWS), values.shape[1]
    sums = np.zeros((n_blocks, width, _DRAWS))
    for start in range(0, len(values), _ROWS):
        # With the draws along the last axis, the product fills the processor's vector registers.
        part = np.ascontiguousarray(values[start : start + _ROWS].T)
        bits = _random_bits(n_blocks * part.shape[1] * _DRAWS // 64, chance, rng)
        for block, packed in enumerate(bits.reshape(n_blocks, -1)):
            sums[block] += part @ np.unpackbits(packed).reshape(-1, _DRAWS).astype(values.dtype)
    return sums.transpose(0, 2, 1).reshape(-1, width)[:n_draws]


def _random_bits(n_words: int, chance: float, rng: np.random.Generator) -> np.ndarray:
    """Bytes that hold 64 * `n_words` independent bits, each of which is 1 with this chance."""
    numerator = int(chance * 2**_DIGITS)
    words = np.zeros(n_words, dtype="<u8")
    # A fair bit takes a chance c to (1 + c) / 2 by "or", and to c / 2 by "and". So the chance's
    # binary digits, from the last, say which to apply.
    for digit in reversed(f"{numerator:0{_DIGITS}b}".rstrip("0")):
        fair = rng.integers(2**64, size=n_words, dtype=np.uint64)
        if digit == "1":
            words |= fair
        else:
            words &= fair
    # A Poisson number of further 1s, at uniform places, makes up the rest of the chance exactly.
    rate = np.log((1 - numerator / 2**_DIGITS) / (1 - chance))
    places = rng.integers(64 * n_words, size=rng.poisson(64 * n_words * rate))
    packed = words.view(np.uint8)
    np.bitwise_or.at(packed, places // 8, (1 << places % 8).astype(np.uint8))
    return packed
