"""Multiple imputation of covariates: scikit-learn's chained equations, with random draws.

A category is drawn from a logistic regression. A number is drawn from its observed values, by the
chances that `Donors` gives them. In a long tail, where those are too few, `_Tail` draws it instead.
"""

import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import attrs
import numpy as np

from causaldose.data.cells import Levels, Values, by_first_appearance, gaps
from causaldose.numerics.arrays import Floats, Ints, mean
from causaldose.numerics.doses import mid_ranks
from causaldose.numerics.seeds import stream
from causaldose.numerics.threads import Runner, one_thread
from causaldose.tables.column import Mask

_SPARSE = 0.98  # the quantile of the values past which donors are too far apart
_LONG = 0.5  # standard deviations from there to the last value; less is a floor or a ceiling
_NEAR = 0.9  # the quantile of the predictions past which rows give the tail its line
_STEEPEST = 2.0  # a prediction that explains nothing must not be stretched into the tail

# Values are binned by normal score. Within a bin lies 0.2% of the variance, which is lost.
_WIDTH, _FARTHEST = 0.15, 2.7
_PENALTY = 1.0  # a prior of one unit of log odds for a standard deviation of each side
_SLIGHT = 0.01  # for what must grow large where the features nearly determine the value
_MOST_STEPS, _CLOSE = 30, 0.5  # Newton's method stops within this chi-square of the optimum

# One imputation for each 5% of incomplete rows keeps their own noise below 5% of the variance.
_FEWEST, _MOST = 5, 20
_ROUNDS = 5  # of the chain, as in mice
_ROWS_A_TERM = 10  # below this, a model has no squares or products
# Imputations that lack a bend of the curve hand it to the covariate, which flattens the estimate.
# So they get n^(1/3) cosines of the dose: at 500 rows, the 8 that the default test can resolve.
_MOST_WAVES = 20
_CLIP = 3.0  # standard deviations, so that no product has unbounded leverage


@attrs.frozen(eq=False)
class _Tail:
    """A line in a linear prediction, and its residuals, at one end. `side` is 1 or -1.

    If the richest people withhold their income, no donor is rich enough. The rest of their income
    then stays in both the dose and the outcome, and a few such rows can fake an effect.
    """

    side: int
    start: float
    floor: float
    level: float
    slope: float
    residuals: Floats

    @classmethod
    def long_ones(cls, predictions: Floats, values: Floats) -> list["_Tail"]:
        """The tails that are long, of none, one or both ends. `values` are standardized."""
        tails = []
        for side in (1, -1):
            x, y = side * predictions, side * values
            start, near = float(np.quantile(y, _SPARSE)), x >= np.quantile(x, _NEAR)
            if y.max() - start > _LONG and np.ptp(x[near]) > 1e-6:
                floor, x, y = float(y.min()), x[near], y[near]
                slope = float(np.clip(np.cov(x, y)[0, 1] / x.var(ddof=1), 0, _STEEPEST))
                level = float(np.mean(y - slope * x))
                tails.append(cls(side, start, floor, level, slope, y - level - slope * x))
        return tails

    def redraw(self, drawn: Floats, predictions: Floats, rng: np.random.Generator) -> Floats:
        """`drawn`, with the rows that are expected in the tail drawn about its line."""
        expected = self.level + self.slope * self.side * predictions
        fresh = np.maximum(expected + rng.choice(self.residuals, len(drawn)), self.floor)
        return np.where(expected > self.start, self.side * fresh, drawn)


def _normal_scores(values: Floats) -> Floats:
    """The normal quantile of each value's rank."""
    from scipy.special import ndtri

    return np.asarray(ndtri(mid_ranks(values, np.ones(len(values)))))


@attrs.frozen(eq=False)
class Donors:
    """A number's distribution given some features, as chances on its observed values.

    It is a multinomial logit on B bins, whose slopes on p features are sums of K curves. A
    confounder x that adds f(x) to a normal outcome y has, given y, a log density with the term
    y f(x). So the log odds of x's values are linear in y, along a curve that need not be a line. A
    regression of x on y cannot show that: if f is a square, it finds nothing at all.

    Attributes
    ----------
    values, counts
        The observed values in order, and how many of them each bin has, shape (B,).
    curves
        Each curve in each bin, shape (B, K).
    coefficients
        The bins' intercepts, then the slopes of each curve in turn, shape (B + K p,).
    """

    values: Floats
    counts: Ints
    curves: Floats
    coefficients: Floats

    @classmethod
    def fit(cls, features: Floats, values: Floats, weights: Floats) -> "Donors":
        """Maximize the penalized likelihood by Newton's method.

        `values` are standardized. The first two features predict their normal scores, and them.
        """
        z = _normal_scores(values)
        clipped = z.clip(-_FARTHEST, _FARTHEST)
        _, bins, counts = np.unique(
            np.round(clipped / _WIDTH), return_inverse=True, return_counts=True
        )
        # A line in the scores, the rest of a line in the values, and two Hermite polynomials.
        shapes = [z, values - z * np.mean(z * values)]
        shapes += [(z**2 - 1) / np.sqrt(2), (clipped**3 - 3 * clipped) / np.sqrt(6)]
        curves = np.column_stack([np.bincount(bins, x) / counts for x in shapes])
        shrunk = np.full((len(shapes), features.shape[1]), _PENALTY)
        shrunk[:2, :2] = _SLIGHT
        penalty = np.append(np.full(len(counts), _SLIGHT**2), shrunk)
        # A normal regression of the scores is the start, which about halves the steps.
        precision = 1 / max(float(np.mean((z - features[:, 0]) ** 2)), _WIDTH**2)
        start = np.append((1 - precision) * curves[:, 0] ** 2 / 2, np.zeros(shrunk.size))
        start[len(counts)] = precision
        model = cls(np.sort(values), counts, curves, start)
        totals = np.append(np.bincount(bins, weights), (curves[bins].T * weights) @ features)

        def chances_and_loss(model: Donors) -> tuple[Floats, float]:
            chances = model.chances(features)
            own = np.maximum(chances[np.arange(len(bins)), bins], 1e-300)
            return chances, penalty @ model.coefficients**2 / 2 - weights @ np.log(own)

        chances, loss = chances_and_loss(model)
        for _ in range(_MOST_STEPS):
            expected, information = model.moments(features, chances, weights)
            gradient = totals - expected - penalty * model.coefficients
            step = np.linalg.solve(information + np.diag(penalty), gradient)
            last, before = model.coefficients, loss
            for size in 0.5 ** np.arange(30):
                model = attrs.evolve(model, coefficients=last + size * step)
                chances, loss = chances_and_loss(model)
                if loss <= before:
                    break
            if step @ gradient < _CLOSE:
                break
        return model

    def chances(self, features: Floats) -> Floats:
        """Each row's chance of each bin, shape (n, B)."""
        intercepts, slopes = np.split(self.coefficients, [len(self.counts)])
        logs = features @ (self.curves @ slopes.reshape(self.curves.shape[1], -1)).T + intercepts
        mass = np.exp(logs - logs.max(axis=1, keepdims=True)) * self.counts
        return np.asarray(mass / mass.sum(axis=1, keepdims=True))

    def draw(self, features: Floats, rng: np.random.Generator) -> Floats:
        """A bin for each row by its chances, and then any one of that bin's values."""
        bins = _choose(self.chances(features), rng)
        places: Ints = np.cumsum(self.counts)[bins] - 1 - rng.integers(self.counts[bins])
        return self.values[places]

    def moments(self, features: Floats, chances: Floats, weights: Floats) -> tuple[Floats, Floats]:
        """The mean and covariance of the totals that the coefficients multiply."""
        (n_bins, n_curves), width = self.curves.shape, features.shape[1]
        mass, size = chances * weights[:, None], n_curves * width
        rows = np.hstack([chances, _products(chances @ self.curves, features)])
        squares = (mass @ _products(self.curves, self.curves)).T @ _products(features, features)
        squares = squares.reshape(n_curves, n_curves, width, width).swapaxes(1, 2)
        second = np.diag(np.append(mass.sum(axis=0), np.zeros(size)))
        second[:n_bins, n_bins:] = _products(self.curves, mass.T @ features)
        second[n_bins:, :n_bins] = second[:n_bins, n_bins:].T
        second[n_bins:, n_bins:] = squares.reshape(size, size)
        return weights @ rows, second - (rows.T * weights) @ rows


def _products(one: Floats, other: Floats) -> Floats:
    """In each row, the product of every column of one with every column of the other."""
    return np.asarray(one[:, :, None] * other[:, None]).reshape(len(one), -1)


def _choose(chances: Floats, rng: np.random.Generator) -> Ints:
    """One column for each row, by its chances."""
    below = np.cumsum(chances, axis=1)[:, :-1]
    return np.asarray((below < rng.random((len(chances), 1))).sum(axis=1))


def impute(
    covariates: Sequence[Values],
    *,
    dose: Floats,
    outcome: Floats,
    weights: Floats,
    time: Floats | None,
    clusters: Ints | None,
    seed: int,
    run: Runner,
    further: Sequence[Floats] = (),
) -> list[Values]:
    """The covariates, completed several times over and stacked. Outcomes may be missing too.

    With person-time, the outcome is a rate and the weights include the time. `further` holds
    the outcome's other columns, without which the imputations would lose their tie to it.
    """
    try:
        from sklearn.impute import IterativeImputer
    except ImportError:  # it is experimental before scikit-learn 1.10, where enabling it warns
        from sklearn.experimental import enable_iterative_imputer  # noqa: F401
        from sklearn.impute import IterativeImputer

    units = np.arange(len(dose)) if clusters is None else by_first_appearance(clusters)
    follow_up = []
    if time is not None:
        # An early event has a huge rate and next to no weight, yet tells as much as any. So the
        # models see each row's events less those expected in its time, and the time itself.
        seen = ~np.isnan(outcome)
        outcome = (outcome - mean(outcome[seen], weights[seen])) * time
        weights, follow_up = weights / time, [time]
    elif len(np.unique(outcome[~np.isnan(outcome)])) == 2:
        # The models are given the outcome, so oversampled cases may count as much as controls.
        kinds = np.unique(outcome, return_inverse=True)[1]
        weights = weights / (np.bincount(kinds, weights) / np.bincount(kinds))[kinds]
    logs = np.log(weights)
    weights = np.exp((logs - logs.mean()).round(10))  # so that equal weights stay equal
    helpers = [outcome, np.isnan(outcome).astype(float), np.log(weights), *follow_up, *further]
    if clusters is not None:
        helpers += [_unit_means(x, units) for x in (dose, outcome)]
    helpers = [x for x in helpers if np.nanmax(x) - np.nanmin(x) > 1e-12 * np.nanmax(np.abs(x))]
    columns = [_coded(x) for x in (*helpers, *covariates)]
    table = np.column_stack([units, weights, _standard(dose), *columns]).astype(float)
    count = count_imputations([gaps(x) for x in covariates])

    def complete(k: int) -> Any:
        return IterativeImputer(
            _Draw(stream(seed, "imputation", k)),
            sample_posterior=True,
            initial_strategy="constant",  # 0, which is a number's mean or a category's first level
            max_iter=_ROUNDS if np.isnan(table).any(axis=0).sum() > 1 else 1,
            skip_complete=True,
            random_state=0,
        ).fit_transform(table)

    tasks = [functools.partial(complete, k) for k in range(count)]
    with one_thread(), warnings.catch_warnings():
        # A draw needs a sensible model, not an exact optimum.
        warnings.filterwarnings("ignore", module="sklearn")
        stacked = np.concatenate(run(tasks, "Imputing the covariates"))
    first = table.shape[1] - len(covariates)
    return [_decoded(x, table[:, j], stacked[:, j]) for j, x in enumerate(covariates, first)]


def count_imputations(absent: Sequence[Mask]) -> int:
    """How many imputations to draw, given which rows each covariate lacks."""
    return max(_FEWEST, int(np.ceil(_MOST * np.any(absent, axis=0).mean())))


def _unit_means(values: Floats, units: Ints) -> Floats:
    """Each row's mean over the other rows of its cluster, shrunk by one average row."""
    seen = ~np.isnan(values)
    centered = np.where(seen, values - values[seen].mean(), 0)
    others = np.bincount(units, seen)[units] - np.where(seen, 1, 0)
    return np.asarray((np.bincount(units, centered)[units] - centered) / (others + 1))


def _coded(values: Values) -> Floats:
    """Categories as codes from 0, and numbers centered, which is how `_Draw` tells them apart."""
    if isinstance(values, Levels):
        return np.where(values.codes < 0, np.nan, values.codes)
    seen = ~np.isnan(values)
    if len(np.unique(values[seen])) <= 2:
        return np.where(seen, values > values[seen].min(), np.nan)
    return _standard(values)


def _standard(values: Floats) -> Floats:
    return np.asarray((values - np.nanmean(values)) / np.nanstd(values))


def _decoded(given: Values, coded: Floats, drawn: Floats) -> Values:
    """Each draw in the user's units. One that is an observed value stays exactly that."""
    if isinstance(given, Levels):
        return attrs.evolve(given, codes=drawn.astype(np.intp))
    seen = ~np.isnan(given)
    values, where = np.unique(given[seen], return_index=True)
    steps = coded[seen][where]
    nearest = np.searchsorted((steps[1:] + steps[:-1]) / 2, drawn)
    found = values[nearest] + (drawn - steps[nearest]) * np.std(given[seen])
    return np.where(seen, given, found.reshape(-1, len(given))).ravel()


def _are_codes(values: Floats) -> bool:
    return bool(values.min() >= 0 and not (values % 1).any())


class _Draw:
    """One step of the chain. It is given the unit, the weight, the dose, the outcome and the rest.

    Each fit is to a fresh bootstrap sample of the units, so the imputations also differ by the
    models' own uncertainty, as Rubin's rules require.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self.rng = rng

    def __sklearn_clone__(self) -> "_Draw":
        return _Draw(self.rng)  # a copy of the generator would repeat its draws

    def fit(self, given: Floats, values: Floats) -> "_Draw":
        """Model one column where it was observed."""
        from sklearn.linear_model import LogisticRegression

        self.levels = [int(x.max()) + 1 if _are_codes(x) else 0 for x in given.T[4:]]
        width = 1 + sum(max(x - 1, 1) for x in self.levels)
        self.curved = len(values) >= _ROWS_A_TERM * 5 * width  # five terms a column
        self.doses = np.sort(given[:, 2])
        self.waves = np.arange(1, 1 + min(np.ceil(len(values) ** (1 / 3)), _MOST_WAVES))
        units, weights = np.unique(given[:, 0], return_inverse=True)[1], given[:, 1]
        size = int(units.max()) + 1
        counts = np.bincount(self.rng.integers(size, size=size), minlength=size)
        rows = np.repeat(np.arange(len(values)), counts[units])
        # They add up to the effective sample size, against which the penalties are set.
        weights = weights[rows] * weights.sum() / (weights @ weights)
        pair, drawn = given[rows, 2:4], values[rows]
        others, terms = self._terms(given[rows])
        self.categorical = _are_codes(values) and np.ptp(drawn) > 0
        if self.categorical:
            self.model = LogisticRegression(C=10, tol=1e-3).fit(terms, drawn, weights)
        else:
            self.guess = _ridge(terms, np.column_stack([_normal_scores(drawn), drawn]), weights)
            self.usual = _ridge(others, pair, weights)
            self.model = Donors.fit(self._features(pair, others, terms), drawn, weights)
            lines = self._lines(given[rows])
            self.line = _ridge(lines, drawn, weights)
            self.tails = _Tail.long_ones(self.line(lines), drawn)
        return self

    def predict(self, given: Floats, return_std: bool) -> tuple[Floats, Floats]:
        """The draws, with a spread of 0 so that the chain takes them as they are."""
        others, terms = self._terms(given)
        if self.categorical:
            drawn = self.model.classes_[_choose(self.model.predict_proba(terms), self.rng)]
        else:
            drawn = self.model.draw(self._features(given[:, 2:4], others, terms), self.rng)
            for tail in self.tails:
                drawn = tail.redraw(drawn, self.line(self._lines(given)), self.rng)
        return drawn, np.zeros(len(given))

    def _lines(self, given: Floats) -> Floats:
        """The dose, the outcome and the other columns, with each category's indicators."""
        pairs = zip(given.T[4:, :, None], self.levels, strict=True)
        return np.hstack([given[:, 2:4], *(x == np.arange(1, k) if k else x for x, k in pairs)])

    def _terms(self, given: Floats) -> tuple[Floats, Floats]:
        """Those of the other columns alone, and all of them.

        Products let the imputations keep an effect of the dose, or of the missing value, that
        differs between rows.
        """
        pairs = list(zip(given.T[4:, :, None], self.levels, strict=True))
        others = self._lines(given)[:, 2:]
        dose, outcome = np.clip(given[:, 2:4], -_CLIP, _CLIP).T[:, :, None]
        rank = self.doses.searchsorted(given[:, 2:3]) / len(self.doses)
        terms = [given[:, 2:4], dose**2, dose * outcome, np.cos(np.pi * self.waves * rank)]
        if self.curved:
            clipped = np.clip(others, -_CLIP, _CLIP)
            terms += [outcome**2, dose**2 * outcome]
            terms += [dose * clipped, dose**2 * clipped, outcome * clipped]
            others = np.hstack([others, *(np.minimum(x**2, _CLIP**2) for x, k in pairs if not k)])
        return others, np.hstack([others, *terms])

    def _features(self, pair: Floats, others: Floats, terms: Floats) -> Floats:
        """Few, however many the covariates: the dose and outcome matter beyond what is usual."""
        dose, outcome = np.clip(pair, -_CLIP, _CLIP).T
        own = np.clip(pair, -2 * _CLIP, 2 * _CLIP)
        return np.column_stack(
            [self.guess(terms), own, self.usual(others), dose * outcome, dose**2]
        )


def _ridge(terms: Floats, values: Floats, weights: Floats) -> Callable[[Floats], Floats]:
    """The predictor of a weighted ridge regression with a penalty of 1."""
    middle, level = mean(terms, weights), mean(values, weights)
    weighted = (terms - middle).T * weights
    slopes = np.linalg.solve(weighted @ (terms - middle) + np.eye(len(middle)), weighted @ values)
    return lambda new: (new - middle) @ slopes + level
