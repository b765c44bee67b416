"""The mean of a linear map of the regression, with weights that are found from the map alone.

For a map m there are weights alpha with mean m(f) = mean alpha f for every f, and the estimate is
the mean of m(Q) + alpha (Y - Q). On a basis b, alpha = b' (mean b b' + ridge)^-1 mean m(b). The
weights never see the outcome, so they are fitted on all rows, where they cancel any error of Q that
the basis spans. What the ridge leaves unbalanced is allowed for as bias.

References
----------
Chernozhukov, Newey and Singh (2022), "Automatic debiased machine learning of causal and structural
effects", for the weights.

Hirshberg and Wager (2021), "Augmented minimax linear estimation", for fitting them on all rows.
"""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import count

import attrs
import numpy as np

from causaldose.core.answers import Quantities
from causaldose.core.sample import Sample
from causaldose.engine.smoother import leverage_factors
from causaldose.errors import OptionError, OverlapWarning, warn
from causaldose.numerics.arrays import Floats, center, chunks, mean, spread
from causaldose.numerics.doses import choose_doses

Function = Callable[[Floats], Floats]
LinearMap = Callable[[Function], Floats]
ColumnFunction = Callable[[Floats, Floats], Floats]  # of the dose and the covariates
ColumnMap = Callable[[ColumnFunction], Floats]

# Each term's ridge, in rows. Its inverse is the prior variance of that term's coefficient in Q's
# error, as a share of the noise. Smaller ones widened intervals and removed no more bias; at three
# times these, the bias began to show on a skewed dose.
_WEAK, _MILD, _STRONG = 3.0, 30.0, 100.0
# Q's errors are mostly far smaller than that prior, so the allowance shrinks as its residuals
# suggest, but its variance by no more than this: they say nothing of where there are no rows.
_MOST_TRUST = 4.0
_MOST_COVARIATES = 30  # that get curves and products: those that go most with the dose
_CLIP = 3.0  # standard deviations, so that no row has unbounded leverage
_MASS_POINT = 0.05  # the share of the rows from which a dose gets terms of its own
# The weights' mean square over the map's own. At this, a shift of everyone's dose leaves a tenth of
# the rows in effect, which is where the curve warns too.
_EXTREME = 5.0
_LARGE = 10.0  # some weight must pass this too, which one arm of a trial with several does not
_CUTS = 11  # the deciles of the dose, and its ends
_NOT_LINEAR = (
    "The map is not linear in the regression, row by row. It may only add and subtract values of "
    "q, each times numbers that do not depend on q. For a ratio or another function of means, "
    "debias each mean and combine their influence values."
)


@attrs.frozen(eq=False)
class CheckedMap:
    """A user's map, which gives shape (n, K) and is held to the observed doses."""

    _map: LinearMap
    _sample: Sample

    @classmethod
    def of(cls, linear_map: LinearMap, sample: Sample) -> "CheckedMap":
        """Refuse a map that is not linear, or that mixes rows."""
        checked, scale = cls(linear_map, sample), np.ptp(sample.dose)
        first, second = np.random.default_rng(0).normal(size=(2, len(sample)))

        def wave(dose: Floats) -> Floats:
            return np.asarray(np.sin(5 * dose / scale))

        whole = checked(lambda dose: first * wave(dose) + second)
        parts = first[:, None] * checked(wave) + second[:, None] * checked(np.ones_like)
        if np.abs(whole - parts).max() > 1e-6 * np.abs(parts).max():
            raise OptionError(_NOT_LINEAR)
        return checked

    def __call__(self, function: Function) -> Floats:
        """m(function). The function takes doses whose last axis is the rows."""
        own = self._sample.dose
        low, high, n = own.min(), own.max(), len(own)

        def q(dose: Floats) -> Floats:
            dose = np.asarray(dose, dtype=float)
            dose = np.full(n, dose) if dose.ndim == 0 else dose
            if dose.ndim > 2 or len(dose) != n:
                raise OptionError(f"q takes doses of shape ({n},) or ({n}, K), not {dose.shape}.")
            slack = 1e-9 * (high - low)
            if not (dose.min() >= low - slack and dose.max() <= high + slack):
                raise OptionError(
                    f"The map asks for the regression outside the observed doses, {low:g} to "
                    f"{high:g}, where the data say nothing. Clip its doses to that range."
                )
            return function(dose.T).T

        return _as_table(self._map(q), n)


def _as_table(mapped: Floats, n: int) -> Floats:
    found = np.asarray(mapped, dtype=float)
    if found.ndim not in (1, 2) or len(found) != n or not np.isfinite(found).all():
        raise OptionError(f"The map must return finite values of shape ({n},) or ({n}, K).")
    return found.reshape(n, -1)


@attrs.frozen(eq=False)
class _Part:
    """A summand of m(b) for the basis's `columns`: `values`, (m, p), times `multiples`, (n, K)."""

    columns: slice
    values: Callable[[slice], Floats]
    multiples: Callable[[], Floats]


@attrs.frozen(eq=False)
class _Basis:
    """The functions b that the weights balance: their values at some rows' own data, and m(b)."""

    ridges: Floats
    own: Callable[[slice], Floats]
    parts: list[_Part]

    def in_chunks(self, n: int) -> Iterator[tuple[slice, Floats]]:
        return ((rows, self.own(rows)) for rows in chunks(n, len(self.ridges)))


def debiased(
    linear_map: LinearMap, sample: Sample, regression: Function, expected: Floats, deviation: Floats
) -> Quantities:
    """Estimate mean m(Q), given each row's expected dose and its standard deviation."""
    apply = CheckedMap.of(linear_map, sample)
    basis = _dose_basis(_terms(sample, expected, deviation), apply, sample.dose)
    plug_in = apply(lambda dose: regression(dose.T).T)
    found, imbalance = _solve(basis, sample, regression(sample.dose), plug_in)
    _review_overlap(found, imbalance, apply, sample)
    return found


def debiased_at_columns(
    linear_map: ColumnMap, sample: Sample, q: ColumnFunction, basis: ColumnFunction, ridge: Floats
) -> Quantities:
    """Estimate mean m(Q) for a map that changes covariates too, on the caller's basis.

    The map is a sum of multiples of q at some points. Once these are known, the basis can be
    evaluated a chunk of rows at a time.
    """
    n, points, ridges = len(sample), [], np.asarray(ridge, dtype=float)
    first, second = np.random.default_rng(0).normal(size=(2, n))

    def probe(dose: Floats, covariates: Floats) -> Floats:
        points.append((np.array(dose, dtype=float), np.array(covariates, dtype=float)))
        return np.asarray(first * len(points) + second)

    def multiples(point: int) -> Floats:
        calls = count()
        return _as_table(linear_map(lambda *_: np.full(n, float(next(calls) == point))), n)

    def values(dose: Floats, covariates: Floats, rows: slice) -> Floats:
        found = np.asarray(basis(dose[rows], covariates[rows]), dtype=float)
        fits = found.shape == (len(dose[rows]), *ridges.shape) and found.ndim == 2
        if not (fits and np.isfinite(found).all() and (ridges > 0).all()):
            raise OptionError("basis must give finite values, (m, p), and ridge p positive ones.")
        return found

    whole = _as_table(linear_map(probe), n)
    summed = sum(multiples(k) * (first * (k + 1) + second)[:, None] for k in range(len(points)))
    if np.abs(whole - summed).max() > 1e-6 * np.abs(summed).max():
        raise OptionError(_NOT_LINEAR)
    plug_in = _as_table(linear_map(q), n)
    parts = [
        _Part(slice(None), partial(values, *point), partial(multiples, k))
        for k, point in enumerate(points)
    ]
    functions = _Basis(ridges, partial(values, sample.dose, sample.covariates), parts)
    return _solve(functions, sample, q(sample.dose, sample.covariates), plug_in)[0]


def _solve(basis: _Basis, sample: Sample, q: Floats, plug_in: Floats) -> tuple[Quantities, Floats]:
    """The answer and the size of what is left unbalanced, from each row's Q and m(Q)."""
    weights, n, ridges, residual = sample.weights, len(sample), basis.ridges, sample.outcome - q
    unit = np.mean(weights**2 / sample.precision) * ridges  # uneven weights leave less per row
    target = np.zeros((len(ridges), plug_in.shape[1]))
    for part in basis.parts:
        weighted = weights[:, None] * part.multiples()
        target[part.columns] += sum(part.values(x).T @ weighted[x] for x in chunks(n, len(ridges)))
    factors, offsets = _to_typical_weight(basis, unit, sample)
    gram, moment = np.zeros((len(ridges), len(ridges))), np.zeros(len(ridges))
    for rows, values in basis.in_chunks(n):
        weighted = values.T * weights[rows]
        gram += (weighted * factors[rows]) @ values
        moment += weighted @ (factors * residual)[rows]
        target -= weighted @ offsets[rows]
    # In these coordinates the ridge is the identity, and the Gram matrix is diagonal.
    sizes, vectors = np.linalg.eigh(gram / np.sqrt(np.outer(unit, unit)))
    sizes, vectors = np.maximum(sizes, 0), vectors / np.sqrt(unit)[:, None]
    target, moment = vectors.T @ target, vectors.T @ moment
    # Uneven weights can make the moments noisier than the mean squared residual says.
    total = max(weights @ residual**2, weights**2 @ residual**2)
    ridge = _likeliest_ridge(sizes, moment, float(total), n)
    of_weights = target / (sizes + 1)[:, None]
    coefficients = vectors @ np.column_stack([moment / (sizes + ridge), of_weights])
    fitted = np.concatenate([values @ coefficients for _, values in basis.in_chunks(n)])
    residual, alpha = residual - fitted[:, 0], offsets + factors[:, None] * fitted[:, 1:]

    for part in basis.parts:
        own = [part.values(x) @ coefficients[part.columns, 0] for x in chunks(n, len(ridges))]
        plug_in = plug_in + part.multiples() * np.concatenate(own)[:, None]
    noise = residual / np.sqrt(1 - np.sum(sizes / (sizes + ridge)) / n)
    imbalance = np.linalg.norm(of_weights, axis=0) / n * np.sqrt(np.mean((weights * noise) ** 2))
    found = Quantities(
        estimate=mean(plug_in + alpha * residual[:, None], weights),
        influence=plug_in + alpha * noise[:, None],
        allowance=imbalance / np.sqrt(min(ridge, _MOST_TRUST)),
        freedom=freedom_of(alpha, plug_in, noise, sample),
        weights=alpha,
        residuals=noise,
    )
    return found, imbalance


def _to_typical_weight(basis: _Basis, ridge: Floats, sample: Sample) -> tuple[Floats, Floats]:
    """A factor and an offset that make each row's alpha what it would be at the typical weight.

    A row's own sampling weight moves its alpha, through the Gram matrix and the mean of m(b). If
    weights depend on the outcome, alpha would then see the outcome, and bias the estimate.
    """
    weights, n, parts = sample.weights, len(sample), basis.parts
    if np.ptp(weights) == 0:
        return np.ones(n), np.zeros((n, 1))
    gram = sum((x.T * weights[rows]) @ x for rows, x in basis.in_chunks(n))
    inverse = np.linalg.inv(gram + np.diag(ridge))
    leverage, shares = np.empty(n), np.empty((len(parts), n))
    for rows, values in basis.in_chunks(n):
        solved = values @ inverse
        leverage[rows] = weights[rows] * np.vecdot(solved, values)
        for k, part in enumerate(parts):
            shares[k, rows] = np.vecdot(solved[:, part.columns], part.values(rows))
    own = sum(x.multiples() * share[:, None] for x, share in zip(parts, shares, strict=True))
    factors = leverage_factors(leverage, weights)
    return factors, (factors * (mean(weights, weights) - weights))[:, None] * own


def through(knots: Floats, values: Floats) -> Function:
    """The function that is straight between these points."""
    return lambda dose: np.asarray(np.interp(dose, knots, values))


def freedom_of(alpha: Floats, plug_in: Floats, noise: Floats, sample: Sample) -> Floats:
    """Satterthwaite's degrees of freedom for each estimate, as if the noise were even."""
    weights, precision = sample.weights[:, None], sample.precision[:, None]
    level = np.mean(noise**2 * sample.precision)
    parts = weights**2 * (alpha**2 * level / precision + center(plug_in, sample.weights) ** 2)
    return np.array([sample.dependence.effective_freedom(part) for part in parts.T])


def _likeliest_ridge(sizes: Floats, moment: Floats, total: float, n: int) -> float:
    """The multiple of the ridge under which Q's residuals are likeliest. A good Q is left alone."""
    ridges = np.logspace(0, 6, 25)[:, None]
    left = np.maximum(total - np.sum(moment**2 / (sizes + ridges), axis=1), 1e-12 * total + 1e-300)
    deviance = n * np.log(left) + np.log1p(sizes / ridges).sum(axis=1)
    # The mean under the likelihood, unlike its peak, cannot jump with a small change of the data.
    mass = np.exp((deviance.min() - deviance) / 2)
    return float(np.exp(mass @ np.log(ridges[:, 0]) / mass.sum()))


def _review_overlap(
    found: Quantities, imbalance: Floats, apply: CheckedMap, sample: Sample
) -> None:
    """Warn of poor overlap if the imbalance outweighs the noise, or the weights are extreme."""
    assert found.weights is not None
    variance = np.diag(sample.dependence.covariance(center(found.influence, sample.weights)))
    if (imbalance**2 > variance).any():
        sign = "asks for doses that similar rows hardly ever get"
    elif largest := _extreme_weight(found.weights, apply, sample):
        sign = f"needs extreme weights, of up to {largest:.3g}"
    else:
        return
    warn(
        f"Poor overlap: the estimand {sign}. The estimate then rests on few rows and on "
        f"extrapolation. Ask about values of {sample.dose_name!r} nearer to those "
        "that people had, such as a smaller shift.",
        OverlapWarning,
    )


def _extreme_weight(alpha: Floats, apply: CheckedMap, sample: Sample) -> float:
    """The largest weight of those estimates whose weights are extreme for their map, or 0."""
    weights, low, span = sample.weights, float(sample.dose.min()), float(np.ptp(sample.dose))
    # Of functions like white noise, the map's mean square is that of its own coefficients. It takes
    # several to be steady where the doses are few.
    waves = (partial(_chirp, low, span, 1e4 * k**0.5) for k in range(1, 13))
    size = np.mean([mean(apply(wave) ** 2, weights) for wave in waves], axis=0)
    square = mean(alpha**2, weights)
    if not (square > _EXTREME * size + 1e-20).any():
        return 0.0
    # An average over many doses has small coefficients, and yet needs weights of 1. So a map is
    # also as large as a shift that takes as much across some dose.
    cuts = np.quantile(sample.dose, np.linspace(0, 1, _CUTS), method="inverted_cdf")
    moved = np.array([apply(partial(_is_at_most, cut)) for cut in cuts])
    size = np.maximum(size, 2 * np.max([mean(x**2, weights) for x in moved], axis=0))
    largest = np.abs(alpha).max(axis=0)
    extreme = square > _EXTREME * size + 1e-20
    extreme &= largest > _LARGE * np.abs(moved).max(axis=(0, 1))
    return float(largest[extreme].max(initial=0))


@attrs.frozen(eq=False)
class _Term:
    """A function of the dose, times each of some functions of the covariates, shape (n, p)."""

    function: Function
    factors: Floats
    ridge: Floats


def _terms(sample: Sample, expected: Floats, deviation: Floats) -> list[_Term]:
    """Curves of the dose, of its residual and of the covariates, and their products.

    The weights balance these functions. A shift's true weights are mostly a function of the
    dose's standardized residual.
    """
    dose, weights, n = sample.dose, sample.weights, len(sample)
    deviation = deviation + 0.2 * (deviation.mean() or 1.0)  # a tied dose can have almost none
    usual = _standardized(expected[:, None], weights)
    narrowness = _standardized(1 / deviation[:, None], weights)
    lines = _standardized(sample.covariates, weights)
    strength = np.abs((weights * center(dose, weights)) @ lines)
    chosen = lines[:, np.argsort(-strength.round(8), kind="stable")[:_MOST_COVARIATES]]
    bent = chosen[:, [len(np.unique(x[:2_000])) > 2 for x in chosen.T]]
    curves = _standardized(np.hstack([bent**2, np.abs(bent), bent**3]), weights)
    summary = np.hstack([usual, _standardized(usual**2, weights), narrowness])
    one = np.ones((n, 1))

    def term(function: Function, *blocks: tuple[Floats, float]) -> _Term:
        ridge = [np.full(block.shape[1], rows) for block, rows in blocks]
        factors = blocks[0][0] if len(blocks) == 1 else np.hstack([x for x, _ in blocks])
        return _Term(function, factors, np.concatenate(ridge))

    def of_residual(function: Function, own: Floats) -> Floats:
        return function((own - expected) / deviation)

    terms = [term(np.ones_like, (one, 1e-3), (summary, _WEAK), (lines, _MILD), (curves, _STRONG))]
    most = int(np.clip(1.5 * n ** (1 / 3), 6, 40))
    values, counts = np.unique(dose, return_counts=True)
    fine = _WEAK if len(values) <= most else _STRONG
    terms += [term(hat, (one, fine)) for hat in _hats(choose_doses(dose, most))]
    terms += [term(hat, (one, _WEAK), (summary, _MILD)) for hat in _hats(_knots(dose, 5))]
    terms += [
        term(partial(of_residual, hat), (one, _WEAK), (summary, _MILD))
        for hat in _hats(_knots((dose - expected) / deviation, 7))
    ]
    middle, size = mean(dose, weights), spread(dose, weights)
    terms.append(term(lambda x: (x - middle) / size, (one, 1e-3), (summary, _WEAK)))
    terms.append(term(lambda x: np.arcsinh((x - middle) / size), (chosen, _STRONG)))
    if len(values) > most:
        for value in values[counts >= max(_MASS_POINT * n, 20)]:
            at = partial(_is_at, value, 1e-9 * float(np.ptp(dose)))
            terms.append(term(at, (one, _WEAK), (summary, _MILD), (chosen, _STRONG)))
    return terms


def _dose_basis(terms: list[_Term], apply: CheckedMap, dose: Floats) -> _Basis:
    """The terms side by side. A map of the dose alone leaves their factors as they are."""
    own, parts, end = [(term.function(dose)[:, None], term.factors) for term in terms], [], 0
    for term in terms:
        start, end = end, end + len(term.ridge)
        parts.append(
            _Part(slice(start, end), term.factors.__getitem__, partial(apply, term.function))
        )
    return _Basis(
        np.concatenate([term.ridge for term in terms]),
        lambda rows: np.hstack([values[rows] * factors[rows] for values, factors in own]),
        parts,
    )


def _knots(values: Floats, most: int) -> Floats:
    return choose_doses(np.unique(values.round(12)), most)


def _hats(knots: Floats) -> list[Function]:
    """Functions that are 1 at one knot, 0 at the others, and straight between them."""
    return [through(knots, own) for own in np.eye(len(knots))]


def _chirp(low: float, span: float, frequency: float, dose: Floats) -> Floats:
    """A function of the dose that looks like white noise of variance 1."""
    return np.asarray(np.sqrt(2) * np.sin(frequency * (1 + (dose - low) / span) ** 2))


def _is_at_most(value: float, dose: Floats) -> Floats:
    return np.asarray(dose <= value, dtype=float)


def _is_at(value: float, slack: float, dose: Floats) -> Floats:
    return np.asarray(np.abs(dose - value) <= slack, dtype=float)


def _standardized(columns: Floats, weights: Floats) -> Floats:
    """The columns that vary by more than rounding, standardized and clipped."""
    size = spread(columns, weights)
    varies = size > 1e-9 * np.abs(columns).max(axis=0, initial=0)
    return np.asarray(np.clip(center(columns[:, varies], weights) / size[varies], -_CLIP, _CLIP))
