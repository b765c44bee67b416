"""`glm` and `spline`: self-tuning ridge regressions on products of one-variable functions."""

import functools
from collections.abc import Sequence

import attrs
import numpy as np

from causaldose.builtins.learners.outcome.ridge import (
    Constant,
    LinearBasis,
    Link,
    SplineBasis,
    Term,
    as_variables,
    family_with,
    fit_ridge,
)
from causaldose.plugin import Floats, Ints, OutcomeModel, Runner, Sample, Split, center, options

# These bound the time of a fit, which grows as the rows times the square of the columns.
_MAX_SCREENED = 60  # variables that are tried for bends and products
_MAX_PAIRS = 10
_SCREENING_ROWS = 20_000


@attrs.frozen(kw_only=True)
class Glm:
    """A linear (logistic, for a binary outcome) model with a light, self-tuning ridge penalty.

    Parameters
    ----------
    link
        "log" suits counts and costs. A binary outcome always has the logit, and a rate the log.
        A log link never predicts more than twice the largest outcome.

    Notes
    -----
    If the weights oversample a binary outcome's events, it models the sample as drawn, and then
    shifts the log odds to the population's.

    References
    ----------
    MacKay (1992), "Bayesian interpolation".

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u + w / 2
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> fit = cd.fit(**data, outcome_learner="glm", rng=0)
    >>> round(fit.average_slope().estimate)
    2
    """

    link: Link = attrs.field(default="identity", validator=options.one_of("identity", "log"))

    @property
    def methods_text(self) -> str:
        """For the methods paragraph."""
        kind = "log-linear" if self.link == "log" else "generalized linear"
        return f"a {kind} model with a ridge penalty"

    def fit(self, sample: Sample, rng: np.random.Generator) -> OutcomeModel:
        """Fit main effects only."""
        if np.ptp(sample.outcome) == 0:
            return Constant(float(sample.outcome[0]))
        basis = LinearBasis.of(as_variables(sample.dose, sample.covariates))
        return fit_ridge(basis, _linear_terms(sample), sample, None, family_with(self.link, sample))


@attrs.frozen(kw_only=True)
class Spline:
    """Additive splines, dose x covariate terms and screened pairs, each with its own smoothing.

    Past 60 covariates, the rest enter linearly.

    Parameters
    ----------
    n_bends
        Nonlinear functions a variable; by default from 5 to 12, growing with the rows.
    interactions
        Whether to include products of variables.
    link
        "log" suits counts and costs. A binary outcome always has the logit, and a rate the log.
        A log link never predicts more than twice the largest outcome.

    Notes
    -----
    If the weights oversample a binary outcome's events, it models the sample as drawn, and then
    shifts the log odds to the population's.

    References
    ----------
    Hastie and Tibshirani (1990), "Generalized Additive Models".

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u + w / 2
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> fit = cd.fit(**data, outcome_learner="spline(n_bends=6)", rng=0)
    >>> round(fit.average_slope().estimate)
    2
    """

    n_bends: int | None = attrs.field(default=None, validator=options.count(2, 50, also=[None]))
    interactions: bool = attrs.field(default=True, validator=attrs.validators.instance_of(bool))
    link: Link = attrs.field(default="identity", validator=options.one_of("identity", "log"))

    @property
    def methods_text(self) -> str:
        """For the methods paragraph."""
        text = "penalized log-linear splines" if self.link == "log" else "penalized splines"
        return f"{text} with interactions" if self.interactions else text

    def fit(self, sample: Sample, rng: np.random.Generator) -> OutcomeModel:
        """Fit the additive part, then add the pairs that its residuals call for."""
        return self._fit(sample, *self._candidates(sample, len(sample)))

    def fit_folds(
        self, sample: Sample, splits: Sequence[Split], rng: np.random.Generator, run: Runner
    ) -> list[OutcomeModel]:
        """The folds share one set of basis functions, where no outcome goes into choosing it."""
        shared = None
        if len(sample) < _SCREENING_ROWS and sample.covariates.shape[1] < _MAX_SCREENED:
            shared = self._candidates(sample, len(splits[0][0]))

        def fit(train: Ints) -> OutcomeModel:
            fold = sample.take(train)
            if shared is None:
                return self.fit(fold, rng)
            basis, values, _ = shared
            variables = as_variables(fold.dose, fold.covariates)
            varying = np.flatnonzero(np.ptp(variables, axis=1))
            return self._fit(fold, basis.bounded_by(variables), values.take(train, axis=1), varying)

        return run([functools.partial(fit, train) for train, _ in splits], "Fitting the splines")

    def fit_each(self, samples: list[Sample]) -> list[OutcomeModel]:
        """What `fit` gives for samples that differ only in their outcomes."""
        models, candidates = [], None
        for sample in samples:
            # Only among very many covariates do the candidates depend on the outcome.
            if candidates is None or sample.covariates.shape[1] >= _MAX_SCREENED:
                candidates = self._candidates(sample, len(sample))
            models.append(self._fit(sample, *candidates))
        return models

    def _candidates(self, sample: Sample, n_train: int) -> tuple[SplineBasis, Floats, Ints]:
        """A basis, its values at the screening rows, and the variables that may enter products."""
        variables, rows = as_variables(sample.dose, sample.covariates), _screening_rows(sample)
        screened = np.ascontiguousarray(variables[:, rows])
        ranked = _by_relevance(screened.T, sample.outcome[rows])
        low, high = variables.min(axis=1), variables.max(axis=1)
        has_three_values = ((screened > low[:, None]) & (screened < high[:, None])).any(axis=1)
        bent = np.sort(ranked[has_three_values[ranked]][:_MAX_SCREENED])
        crossed = np.sort(ranked[high[ranked] > low[ranked]][:_MAX_SCREENED])
        n_bends = self.n_bends or min(max(round(1.3 * float(n_train**0.25)), 5), 12)
        basis = SplineBasis.of(variables, bent, n_bends)
        return basis, basis(screened), crossed

    def _fit(
        self, sample: Sample, basis: SplineBasis, values: Floats, crossed: Ints
    ) -> OutcomeModel:
        """Choose the terms among the candidates, and fit them."""
        if np.ptp(sample.outcome) == 0:
            return Constant(float(sample.outcome[0]))
        family, rows = family_with(self.link, sample), _screening_rows(sample)
        outcome, weights = sample.outcome[rows], sample.weights[rows]
        most_bent = min(max(len(sample) // 50, 8), 30)  # about one variable for 50 rows
        if len(basis.bent) > most_bent:
            basis, values = _screen_bends(basis, values, outcome, weights, most_bent)
        terms = _linear_terms(sample) + [[(0, j) for j in bends] for bends in basis.bends.tolist()]
        all_values = values if len(outcome) == len(sample) else None
        if not self.interactions or len(crossed) < 2:
            return fit_ridge(basis, terms, sample, all_values, family)
        if crossed[0] == 0:
            terms.append([(basis.compressed[0], j) for j in basis.compressed[crossed[1:]]])
        # The screening rows may miss all of a rare outcome's events.
        on_subsample = all_values is None and np.ptp(outcome) > 0
        if on_subsample:
            subsample = sample.take(np.arange(len(sample))[rows])
            model = fit_ridge(basis, terms, subsample, values, family)
        else:
            model = fit_ridge(basis, terms, sample, all_values, family)
        residual = weights * (outcome - model.from_basis(values))
        pairs = _screen_pairs(basis, values, crossed, residual)
        if pairs or on_subsample:
            return fit_ridge(basis, terms + pairs, sample, all_values, family)
        return model


def _screening_rows(sample: Sample) -> slice:
    """The evenly spaced rows on which terms are chosen."""
    return slice(None, None, 1 + len(sample) // _SCREENING_ROWS)


def _linear_terms(sample: Sample) -> list[Term]:
    """The intercept with the dose, unpenalized, then the covariates."""
    return [[(0, 0), (0, 1)], [(0, 2 + j) for j in range(sample.covariates.shape[1])]]


def _by_relevance(variables: Floats, outcome: Floats) -> Ints:
    """The dose, then the covariates by their linear and quadratic correlation with the outcome."""
    if variables.shape[1] <= _MAX_SCREENED:
        return np.arange(variables.shape[1])
    centered = variables - variables.mean(axis=0)
    squares = centered**2 - centered.var(axis=0)
    response = outcome - outcome.mean()
    strength = sum((response @ x) ** 2 / ((x**2).sum(axis=0) + 1e-300) for x in (centered, squares))
    return np.concatenate([[0], 1 + np.argsort(-np.asarray(strength)[1:], kind="stable")])


def _screen_bends(
    basis: SplineBasis, values: Floats, outcome: Floats, weights: Floats, count: int
) -> tuple[SplineBasis, Floats]:
    """The basis and its values, with bends only for the dose and the covariates that gain most."""
    lines = values[: len(basis.linear.owners)]
    outcome, weighted = center(outcome, weights), lines * weights
    # A unit of ridge for each line keeps a residual where the lines are as many as the rows.
    system = weighted @ lines.T + len(lines) * np.eye(len(lines))
    residual = weights * (outcome - np.linalg.solve(system, weighted @ outcome) @ lines)
    strength = ((values @ residual)[basis.bends] ** 2).sum(axis=1)
    strength[basis.bent == 0] = np.inf
    kept = np.sort(np.argsort(-strength, kind="stable")[:count])
    dropped = np.delete(basis.bends, kept, axis=0).ravel()
    return basis.bending(kept), np.delete(values, dropped, axis=0)


def _screen_pairs(
    basis: SplineBasis, values: Floats, crossed: Ints, residual: Floats
) -> list[Term]:
    """Terms for each pair of variables whose products explain more than chance would.

    Each product of their compressed functions and first bends gets a score test.
    """
    first_bends = basis.bends[np.isin(basis.bent, crossed), 0]
    tried, owners = np.concatenate([basis.compressed[crossed], first_bends]), basis.owners
    centered = values[tried]
    centered -= centered.mean(axis=1, keepdims=True)
    squares = centered**2
    # Half robust and half pooled: the robust variance alone hides a strong interaction.
    variance = (squares * (residual**2 + np.mean(residual**2)) / 2) @ squares.T
    variance += 1e-12 * variance.max() + 1e-300
    first, second = np.nonzero(owners[tried][:, None] < owners[tried])
    chi_square = (((centered * residual) @ centered.T) ** 2 / variance)[first, second]
    # The largest of K null statistics is near 2 log K.
    passing = np.flatnonzero(chi_square > 2 * np.log(len(chi_square) + 10))
    strongest: dict[tuple[int, int], tuple[int, int]] = {}
    for index in passing[np.argsort(-chi_square[passing], kind="stable")]:
        a, b = tried[first[index]], tried[second[index]]
        strongest.setdefault((owners[a], owners[b]), (a, b))

    def smoothest(variable: int) -> list[int]:
        return [basis.compressed[variable], *basis.bends[basis.bent == variable, :3].ravel()]

    terms: list[Term] = []
    for (one, other), product in list(strongest.items())[:_MAX_PAIRS]:
        terms += [[product], [(a, b) for a in smoothest(one) for b in smoothest(other)]]
    return terms
