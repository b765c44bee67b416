"""Ridge regression on products of basis functions, whose penalties, one a term, tune themselves.

Each basis function is of one variable. Variable 0 is the dose, and the covariates follow. Variables
are rows here, shape (p, m), because NumPy is several times faster along a long last axis.

References
----------
MacKay (1992), "Bayesian interpolation".
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Literal

import attrs
import numpy as np

from causaldose.plugin import Floats, Ints, OptionError, Sample, chunks, mean, spread

_SUMMARY_ROWS = 4_000  # ample to place a dozen knots
_UNIT_VARIANCE = 2.8  # the factor that gives a compressed normal variable a variance near 1

Link = Literal["identity", "log"]
Term = list[tuple[int, int]]  # columns that share a penalty, each a product of two basis functions
_Blocks = Iterable[tuple[slice, Floats]]  # some rows, and the columns there, shape (columns, rows)
_Moments = tuple[Floats, Floats, float, float]

_CACHED_CELLS = 16_000_000  # 128 MB of columns may be kept between Newton steps
_TUNING_STEPS = 3  # the fit settles long before the penalties do
_NEWTON_STEPS = 15
_FIRST_PENALTY = 3.0  # light: as much as three rows tell of a standardized column
_MAX_PENALTY = 1e9
# The variance is taken to grow as this power of the mean. That of counts is 1, and that of costs 2.
_VARIANCE_POWERS = {"poisson": 1.0, "tweedie": 1.5}
_MAX_MOVE = 3.0  # of the linear predictor, since far from the optimum a Newton step can overshoot


def family_with(link: Link, sample: Sample) -> str:
    """The family to fit. The link is for the outcome alone, and only if that has none yet."""
    if link == "identity" or sample.family != "gaussian" or sample.auxiliary:
        return sample.family
    if sample.outcome.min() < 0:
        raise OptionError(
            f"link='log' needs values of 0 or more, but the least is {sample.outcome.min():.4g}. "
            "Leave the link out."
        )
    return "tweedie"


def as_sampled(sample: Sample) -> tuple[Sample, float]:
    """A binary sample whose events weigh as much as its other rows, and the log odds to add back.

    By Bayes' rule, oversampling the events adds a constant to every row's log odds. A model of the
    sample counts each event in full, where one of the population would all but ignore them.
    """
    is_event, weights = sample.outcome == 1, sample.weights
    if not np.array_equal(sample.outcome, is_event):  # proportions are neither
        return sample, 0.0
    events, others = weights[is_event].mean(), weights[~is_event].mean()
    even = attrs.evolve(sample, weights=weights / np.where(is_event, events, others))
    return even, float(np.log(events / others))


def as_variables(dose: Floats | float, covariates: Floats) -> Floats:
    """The dose and the covariates as rows, shape (1 + q, m)."""
    variables = np.empty((1 + covariates.shape[1], len(covariates)))
    variables[0], variables[1:] = dose, covariates.T
    return variables


@attrs.frozen(eq=False)
class LinearBasis:
    """The constant, then each variable, standardized."""

    means: Floats
    scales: Floats
    ends: Floats

    @classmethod
    def of(cls, variables: Floats) -> "LinearBasis":
        """Learn the scales from `variables`."""
        ends = _ends(variables)
        scales = variables.std(axis=1, keepdims=True)
        scales[ends[0] == ends[1]] = np.inf  # a constant becomes 0
        return cls(variables.mean(axis=1, keepdims=True), scales, ends)

    @property
    def owners(self) -> Ints:
        """The variable of each function; -1 for the constant."""
        return np.arange(-1, len(self.means))

    def __call__(self, variables: Floats) -> Floats:
        """Every function at each row, shape (1 + p, m)."""
        # A line extends one range beyond the data and no further, which bounds a held-out outlier.
        low, high = self.ends
        bounded = variables.clip(2 * low - high, 2 * high - low)
        return np.vstack([np.ones(variables.shape[1]), (bounded - self.means) / self.scales])


@attrs.frozen(eq=False)
class SplineBasis:
    """In order: the `linear` basis; each variable, compressed; then the bends of those at `bent`.

    The arcsinh compresses long tails, so that an outlier cannot dominate a product. A variable's
    bends are the principal components of a linear spline, less its linear part. They keep their
    natural sizes, so that a ridge penalty on them is a penalty on roughness.
    """

    linear: LinearBasis
    medians: Floats
    widths: Floats
    limits: Floats
    bent: Ints
    knots: Floats
    loadings: Floats

    @classmethod
    def of(cls, variables: Floats, bent: Ints, n_bends: int) -> "SplineBasis":
        """Learn the scales and knots from `variables`."""
        linear = LinearBasis.of(variables)
        ordered = np.sort(variables[:, :: 1 + variables.shape[1] // _SUMMARY_ROWS])
        low, medians, high = _quantiles(ordered, np.array([0.1, 0.5, 0.9])).T[:, :, None]
        widths = np.maximum(high - low, linear.scales)
        compressed = arcsinh((ordered - medians) / widths)
        knots = _quantiles(compressed[bent], np.linspace(0.03, 0.97, n_bends + 3))
        loadings = _loadings(_hinges(compressed[bent], knots), n_bends)
        return cls(linear, medians, widths, _ends(compressed), bent, knots, loadings)

    def bounded_by(self, variables: Floats) -> "SplineBasis":
        """The same functions, extended no further beyond these rows than if learned from them."""
        ends = _ends(variables)
        limits = arcsinh((ends - self.medians) / self.widths).clip(*self.limits)
        return attrs.evolve(self, linear=attrs.evolve(self.linear, ends=ends), limits=limits)

    def bending(self, kept: Ints) -> "SplineBasis":
        """The same basis, with bends only for the variables at these places in `bent`."""
        return attrs.evolve(
            self, bent=self.bent[kept], knots=self.knots[kept], loadings=self.loadings[kept]
        )

    @property
    def owners(self) -> Ints:
        """The variable of each function; -1 for the constant."""
        first = self.linear.owners
        return np.concatenate([first, first[1:], np.repeat(self.bent, self.loadings.shape[2])])

    @property
    def compressed(self) -> Ints:
        """The index of each variable's compressed function."""
        return np.arange(1 + len(self.medians), 1 + 2 * len(self.medians))

    @property
    def bends(self) -> Ints:
        """Each bent variable's bends, by index, smoothest first, shape (len(bent), n_bends)."""
        count, _, each = self.loadings.shape
        return 1 + 2 * len(self.medians) + np.arange(count * each).reshape(count, each)

    def __call__(self, variables: Floats) -> Floats:
        """Every function at each row, shape (functions, m)."""
        compressed = arcsinh((variables - self.medians) / self.widths).clip(*self.limits)
        (p, m), (n_bent, n_hinges, n_bends) = variables.shape, self.loadings.shape
        values = np.empty((1 + 2 * p + n_bent * n_bends, m))
        values[: 1 + p] = self.linear(variables)
        values[1 + p : 1 + 2 * p] = _UNIT_VARIANCE * compressed
        bends = values[1 + 2 * p :].reshape(n_bent, n_bends, m)
        for some in chunks(n_bent, 32 * m * n_hinges):  # to stay in the cache
            hinges = _hinges(compressed[self.bent[some]], self.knots[some])
            np.matmul(self.loadings[some].mT, hinges, out=bends[some])
        return values


@attrs.frozen
class Constant:
    """The intercept alone. A fold of a rare binary outcome may hold no event at all."""

    value: float

    def predict(self, dose: Floats, covariates: Floats) -> Floats:
        """The value, once a row."""
        return np.full(len(dose), self.value)


@attrs.frozen(eq=False)
class RidgeModel:
    """A fitted regression, whose column j is the product of the basis functions at `pairs[j]`.

    Its linear predictor stops at `ceiling`.
    """

    basis: SplineBasis | LinearBasis
    pairs: Ints
    coefficients: Floats
    family: str
    ceiling: float

    def predict(self, dose: Floats, covariates: Floats) -> Floats:
        """Each row at its own dose."""
        parts = [
            self.from_basis(self.basis(as_variables(dose[rows], covariates[rows])))
            for rows in _cache_sized(len(dose), self.pairs)
        ]
        return np.concatenate(parts)

    def from_basis(self, values: Floats) -> Floats:
        """The predictions at rows where the basis has these values."""
        return self._mean(self.coefficients @ _columns(values, self.pairs))

    def predict_grid(self, doses: Floats, covariates: Floats) -> Floats:
        """Each row at each of `doses`. A column is a factor of the dose times one of the row."""
        is_dose = self.basis.owners == 0
        of_doses = self.basis(as_variables(doses, np.zeros((len(doses), covariates.shape[1]))))
        of_doses[~is_dose] = 1
        slopes = self.coefficients[:, None] * _columns(of_doses, self.pairs)
        parts = []
        for rows in _cache_sized(len(covariates), self.pairs):
            of_rows = self.basis(as_variables(0.0, covariates[rows]))
            of_rows[is_dose] = 1
            parts.append(_columns(of_rows, self.pairs).T @ slopes)
        return self._mean(np.concatenate(parts))

    def _mean(self, linear: Floats) -> Floats:
        return inverse_link(np.minimum(linear, self.ceiling), self.family)


def fit_ridge(
    basis: SplineBasis | LinearBasis,
    terms: list[Term],
    sample: Sample,
    values: Floats | None,
    family: str,
) -> RidgeModel:
    """Regress the sample's outcome on `terms`. `values` are the basis at its rows, if known.

    The first term starts with the intercept, and is all but unpenalized. Each other term's penalty
    maximizes the marginal likelihood, which shrinks a term that explains nothing to zero.
    """
    pairs = np.array([pair for term in terms for pair in term])
    term_of = np.repeat(np.arange(len(terms)), [len(term) for term in terms])

    def blocks() -> Iterator[tuple[slice, Floats]]:
        for rows in _cache_sized(len(sample), pairs):
            if values is None:
                variables = as_variables(sample.dose[rows], sample.covariates[rows])
                yield rows, _columns(basis(variables), pairs)
            else:
                yield rows, _columns(values[:, rows], pairs)

    if family == "gaussian":
        return RidgeModel(basis, pairs, _least_squares(blocks, term_of, sample), family, np.inf)
    # Like a line, an exponential extends one range beyond the data and no further.
    ceiling = np.log(2 * sample.outcome.max()) if family in _VARIANCE_POWERS else np.inf
    return RidgeModel(basis, pairs, _newton(blocks, term_of, sample, family), family, ceiling)


def inverse_link(linear: Floats, family: str) -> Floats:
    """The mean, from the linear predictor."""
    from scipy.special import expit

    if family == "gaussian":
        return linear
    if family in _VARIANCE_POWERS:
        return np.asarray(np.exp(linear.clip(-700, 700)))
    return np.asarray(expit(linear.clip(-30, 30)))


def arcsinh(values: Floats) -> Floats:
    """NumPy's own takes three times as long, for digits near 0 that no learner needs."""
    with np.errstate(over="ignore"):
        return np.asarray(np.copysign(np.log(np.abs(values) + np.sqrt(1 + values**2)), values))


def _ends(variables: Floats) -> Floats:
    """Each variable's least and greatest value, shape (2, p, 1)."""
    return np.array([variables.min(axis=1), variables.max(axis=1)])[:, :, None]


def _quantiles(ordered: Floats, levels: Floats) -> Floats:
    """The order statistics nearest to these levels, of variables that are sorted already."""
    return np.asarray(ordered[:, np.rint(levels * (ordered.shape[1] - 1)).astype(int)])


def _hinges(variables: Floats, knots: Floats) -> Floats:
    """Each variable's linear spline 1, t and |t - knot|, shape (variables, 2 + knots, m)."""
    hinges = np.empty((len(variables), 2 + knots.shape[1], variables.shape[1]))
    hinges[:, 0], hinges[:, 1] = 1, variables
    distances = np.subtract(variables[:, None], knots[:, :, None], out=hinges[:, 2:])
    np.abs(distances, out=distances)
    return hinges


def _loadings(hinges: Floats, n_bends: int) -> Floats:
    """What takes each variable's hinges to their principal components, less their linear part."""
    gram = hinges @ hinges.mT / hinges.shape[2]
    lines = np.linalg.solve(gram[:, :2, :2] + 1e-12 * np.eye(2), gram[:, :2, 2:])
    variances, directions = np.linalg.eigh(gram[:, 2:, 2:] - gram[:, 2:, :2] @ lines)
    leading = np.arange(-1, -n_bends - 1, -1)
    variances, directions = variances[:, None, leading], directions[:, :, leading]
    # A variable with few values has fewer bends. The first bend gets a variance of 1.
    directions = np.where(variances > 1e-9, directions, 0)
    directions /= np.sqrt(np.maximum(variances[:, :, :1], 1e-9))
    return np.concatenate([-lines @ directions, directions], axis=1)


def _cache_sized(n_rows: int, pairs: Ints) -> Iterator[slice]:
    """Blocks of rows whose columns stay in the processor's cache."""
    return chunks(n_rows, 10 * len(pairs))


def _columns(values: Floats, pairs: Ints) -> Floats:
    """The product of each pair of basis functions."""
    columns: Floats = values[pairs[:, 1]]
    products = np.flatnonzero(pairs[:, 0])  # most pairs start with function 0, the constant
    columns[products] *= values[pairs[products, 0]]
    return columns


def _information(sample: Sample) -> Floats:
    """The weights, shrunk to add up to the number of equal rows that would tell as much."""
    parts = sample.weights * (sample.outcome - mean(sample.outcome, sample.weights)) ** 2
    return np.asarray(sample.weights / max(float(sample.weights @ parts / parts.sum()), 1))


def _least_squares(blocks: Callable[[], _Blocks], term_of: Ints, sample: Sample) -> Floats:
    """The coefficients for a real outcome, standardized so that its units cannot matter."""
    level, scale = mean(sample.outcome, sample.weights), spread(sample.outcome, sample.weights)
    weights = _information(sample)
    moments = _moments(blocks(), (sample.outcome - level) / scale, weights, weights.sum())
    penalties = np.full(term_of[-1] + 1, _FIRST_PENALTY)
    coefficients = scale * _tune(moments, term_of, penalties, _TUNING_STEPS)
    coefficients[0] += level
    return coefficients


def _newton(blocks: Callable[[], _Blocks], term_of: Ints, sample: Sample, family: str) -> Floats:
    """The coefficients for a logit or log link, by Newton steps that also tune the penalties."""
    is_binomial = family == "binomial"
    sample, shift = as_sampled(sample) if is_binomial else (sample, 0.0)
    outcome, weights, n = sample.outcome, _information(sample), len(sample)
    kept = list(blocks()) if n * len(term_of) <= _CACHED_CELLS else None
    level = float(mean(outcome, weights))
    coefficients: Floats = np.zeros(len(term_of))
    penalties = np.full(term_of[-1] + 1, _FIRST_PENALTY)
    if is_binomial:
        coefficients[0] = np.log(level / (1 - level))
    else:
        outcome = outcome / level
    linear = np.full(n, coefficients[0])
    for _ in range(_NEWTON_STEPS):
        fitted = inverse_link(linear, family)
        slope = np.maximum(fitted * (1 - fitted) if is_binomial else fitted, 1e-6)
        precision = slope if is_binomial else slope ** (2 - _VARIANCE_POWERS[family])
        working = linear + (outcome - fitted) / slope
        moments = _moments(kept or blocks(), working, weights * precision, weights.sum())
        step = _tune(moments, term_of, penalties, 2, 1.0 if is_binomial else None) - coefficients
        move = np.concatenate([step @ columns for _, columns in kept or blocks()])
        share = _MAX_MOVE / np.max(np.abs(move[slope > 1e-3]), initial=_MAX_MOVE)
        coefficients, linear = coefficients + share * step, linear + share * move
        if weights @ (precision * move**2) < 0.1:  # far below the sampling error
            break
    coefficients[0] += shift if is_binomial else np.log(level)
    return coefficients


def _moments(blocks: _Blocks, response: Floats, weights: Floats, n: float) -> _Moments:
    """X'WX, X'Wy, y'Wy and the effective number of rows."""
    gram, cross = np.zeros(1), np.zeros(1)
    for rows, columns in blocks:
        scaled = columns * np.sqrt(weights[rows])
        gram = gram + scaled @ scaled.T
        cross = cross + columns @ (weights[rows] * response[rows])
    return gram, cross, float(weights @ response**2), n


def _tune(
    moments: _Moments, term_of: Ints, penalties: Floats, steps: int, dispersion: float | None = None
) -> Floats:
    """Apply MacKay's update to `penalties`, in place, and return the coefficients that they give.

    A term's new penalty is the noise's variance, times the term's degrees of freedom, over its
    coefficients' sum of squares. The variance is estimated unless a `dispersion` is given.
    """
    from scipy.linalg import lapack

    gram, cross, total, n = moments
    penalties[0] = 1e-6
    # The floor keeps a separable binary outcome from driving coefficients to infinity.
    floor = 1e-2 if dispersion else 1e-4
    for step in range(steps + 1):
        diagonal = penalties[term_of]
        factor = lapack.dpotrf(gram + np.diag(diagonal), lower=True)[0]
        coefficients = lapack.dpotrs(factor, cross, lower=True)[0]
        if step == steps:
            break
        inverse = lapack.dtrtri(factor, lower=True)[0]
        variances = np.vecdot(inverse.T, inverse.T)  # the diagonal of the system's inverse
        freedom = np.bincount(term_of, np.maximum(1 - diagonal * variances, 1e-12))
        squares = np.bincount(term_of, coefficients**2)
        residual = max(total - coefficients @ cross - penalties @ squares, 1e-10 * total)
        noise = dispersion or residual / max(n - freedom.sum(), 1)
        penalties[1:] = (noise * freedom[1:] / (squares[1:] + 1e-100)).clip(floor, _MAX_PENALTY)
    return np.asarray(coefficients)
