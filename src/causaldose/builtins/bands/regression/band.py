"""The band `regression`."""

from typing import Any, ClassVar, NamedTuple

import attrs
import numpy as np

from causaldose.builtins.bands.regression.cox import proportional_hazards
from causaldose.builtins.bands.regression.models import (
    Terms,
    generalized_linear,
    inverse_link,
    linked,
    uncorrelated,
)
from causaldose.plugin import (
    DataError,
    Envelope,
    Floats,
    Inquiry,
    OptionError,
    Sample,
    Target,
    center,
    critical_values,
    mean,
    options,
)

MODEL_NAMES = {"linear": "linear", "logistic": "logistic", "poisson": "Poisson", "cox": "Cox"}
_OWN_RATIOS = {"logistic": "odds-ratio", "cox": "hazard-ratio"}  # on the scale of its link
_OUTER_KNOT = {3: 0.1, 4: 0.05, 5: 0.05, 6: 0.05}  # Harrell's quantiles; with more knots, 0.025
# On the link's scale the standardized curve is nearly a spline with the same knots, so it is
# interpolated from this many doses between each two.
_STEPS = 4
_CHECKED_DOSES = 100  # at which the critical value is found
_MOST_LEVELS = 500  # of fixed effects, each of which is a column
_LEAST_FREEDOM = 10  # or one wild residual, which has raised the variance already, leaves no power
_NUDGE = 1e-6  # of the range of doses, for a slope


def _checked_knots(knots: Any) -> int | tuple[float, ...]:
    if not isinstance(knots, list | tuple | np.ndarray):
        return options.check_count("knots, if not a list of doses,", knots, 2, 20)
    places = sorted({options.check_number("each of knots", x) for x in knots})
    options.check_count("the number of different knots", len(places), 2, 20)
    return tuple(places)


@attrs.frozen(kw_only=True)
class RegressionBand:
    """A regression on a restricted cubic spline of the dose and the covariates' main effects.

    Its predictions are averaged over the sample. The limits hold only if the model is right.

    Parameters
    ----------
    knots
        Their number, or a list of doses. Four lie at the quantiles 0.05, 0.35, 0.65 and 0.95.
        There are fewer if those coincide, or if there are fewer doses. Two give a straight line.
    model
        "linear", "logistic" or "poisson". By default, an outcome with two values is logistic; a
        rate, or whole numbers that start at 0, Poisson; and any other linear, unless a ratio is
        asked for and a linear mean falls to 0. A time to event has a Cox model for the event and
        another for any that compete, up to the horizon.

    Notes
    -----
    `details` has the `model`, the `knots`, and the Wald tests of the spline's coefficients:
    `effect_pvalue` for all, and `nonlinearity_pvalue`, which is None with two knots.

    The sandwich variance follows the design. Separation by dose is refused, and so are fixed
    effects in a logistic model or with over 500 levels.

    References
    ----------
    Harrell (2015). Regression Modeling Strategies, 2nd edition.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a**2 + w + noise, exposure=a, covariates=w, rng=0)
    >>> details = fit.band(method="regression(knots=[-1, 0, 1])").details
    >>> details["model"], details["nonlinearity_pvalue"] < 0.001
    ('linear', True)
    """

    targets: ClassVar[frozenset[str]] = frozenset(
        {"centered", "curve", "contrast", "slope", "ratio", "odds-ratio", "hazard-ratio"}
    )
    uses: ClassVar[frozenset[str]] = frozenset({"bootstrap", "n_resamples", "span"})

    knots: int | tuple[float, ...] = attrs.field(default=4, converter=_checked_knots)
    model: str = attrs.field(
        default="auto", validator=options.one_of("auto", "linear", "logistic", "poisson")
    )

    methods_text = (
        "a regression on a restricted cubic spline of the dose and the covariates' main effects "
        "(Harrell 2015), standardized to the sample, with a sandwich variance",
        "Harrell FE (2015). Regression Modeling Strategies, 2nd edition. Springer.",
    )

    def band(self, inquiry: Inquiry, target: Target) -> Envelope:
        """Fit the model, and bound the target by the delta method."""
        from scipy.special import ndtr, stdtrit

        sample = inquiry.nuisances.sample
        given = sample if inquiry.given is None else inquiry.given
        model, knots, design = self._model(given), self._knots(sample.dose), sample.dependence
        curve, coefficients = _pooled(model, knots, given, sample.weights)
        if (
            target.name == "ratio"
            and (self.model, model) == ("auto", "linear")
            and curve.eta.min() <= 0
        ):
            model = "poisson"  # the log link keeps every mean positive
            curve, coefficients = _pooled(model, knots, given, sample.weights)
        covariance = design.covariance(curve.influence)

        def with_errors(doses: Floats) -> tuple[Floats, Floats, Floats]:
            value, gradient = curve.target(target, doses, sample)
            return value, gradient, np.sqrt(np.vecdot(gradient @ covariance, gradient).clip(0))

        inside = sample.dose.clip(target.low, target.high)
        shares = np.linspace(0, 1, _CHECKED_DOSES // 2)
        checked = np.append(np.quantile(inside, shares), target.low + shares * np.ptp(inside))
        _, gradient, error = with_errors(checked)
        draws = inquiry.resample(curve.influence) @ (gradient[error > 0].T / error[error > 0])
        normal = critical_values(np.abs(draws).max(axis=1, initial=0)[None], target.level)[0]

        most = _freedom(coefficients.influence, sample)
        freedom = design.freedom(coefficients.influence, most).min()
        pointwise = stdtrit(freedom, (1 + target.level) / 2)
        # The draws have counted the imputations' degrees of freedom already.
        complete = design.freedom(np.zeros((len(sample), 1)), most)[0]
        critical = max(-stdtrit(complete, ndtr(-normal)), pointwise)

        value, _, error = with_errors(target.doses)
        lines = value + np.outer([0, -critical, critical, -pointwise, pointwise], error)
        with np.errstate(over="ignore"):  # a limit may be infinite
            if target.name == "curve":
                lines = curve.means(lines)[0]
            elif target.is_ratio:
                lines = np.exp(lines)
        return Envelope(
            estimate=lines[0],
            lower=lines[1],
            upper=lines[2],
            pointwise_lower=lines[3],
            pointwise_upper=lines[4],
            assumption=f"a {MODEL_NAMES[model]} regression on a restricted cubic spline of the "
            f"dose with {len(knots)} knots, and on the covariates' main effects, is the true model",
            details={
                "model": model,
                "knots": knots,
                "effect_pvalue": _wald(coefficients, 0, sample, freedom),
                "nonlinearity_pvalue": _wald(coefficients, 1, sample, freedom),
            },
        )

    def _model(self, given: Sample) -> str:
        outcome = given.outcome[given.seen]
        if given.modelled:
            possible = ["cox"]
        elif given.family != "poisson" and len(np.unique(outcome)) == 2:
            possible = ["logistic", "linear", "poisson"]
        elif given.family == "poisson" or (outcome.min() == 0 and not (outcome % 1).any()):
            possible = ["poisson", "linear"]
        else:
            possible = ["linear", "poisson"]
        model = possible[0] if self.model == "auto" else self.model
        if model not in possible or (model == "poisson" and outcome.min() < 0):
            raise OptionError(
                f"A {MODEL_NAMES[model]} regression cannot fit this outcome. Drop model=."
            )
        return model

    def _knots(self, dose: Floats) -> Floats:
        if isinstance(self.knots, tuple):
            return np.array(self.knots)
        levels = np.unique(dose)
        if len(levels) <= self.knots:
            return levels
        outer = _OUTER_KNOT.get(self.knots, 0.025)
        shares = np.linspace(outer, 1 - outer, self.knots)
        knots = np.unique(np.quantile(dose, shares))
        # Where nearly all rows share a dose, a bend needs knots among the others.
        return knots if len(knots) > 2 else np.quantile(levels, shares)


class _Estimates(NamedTuple):
    value: Floats
    influence: Floats


@attrs.frozen(eq=False)
class _Curve:
    """The curve on a grid, as `low` plus `span` times the `model`'s mean at `eta`."""

    model: str
    low: float
    span: float
    grid: Floats
    eta: Floats
    influence: Floats

    def means(self, eta: Floats) -> tuple[Floats, Floats]:
        """The mean outcome, and its derivative."""
        share, slope = inverse_link(self.model, eta)
        return self.low + self.span * share, self.span * slope

    def target(self, target: Target, doses: Floats, sample: Sample) -> tuple[Floats, Floats]:
        """Its values on the scale of its limits, and their gradients in `eta`."""
        is_on_link = target.name in ("curve", _OWN_RATIOS.get(self.model) if self.span == 1 else "")

        def at(doses: Floats) -> Floats:
            basis = _natural(self.grid, doses)
            if is_on_link:
                return np.column_stack([basis @ self.eta, basis])
            means, slope = self.means(basis @ self.eta)
            with np.errstate(invalid="ignore"):
                values = target.link(means)
            if not np.isfinite(values).all():
                raise DataError(
                    "At some doses the regression's mean is out of bounds for a ratio. Use "
                    "target='contrast', a span that leaves out extreme doses, or a log link, as in "
                    "\"regression(model='poisson')\"."
                )
            return np.column_stack([values, (target.link_slope(means) * slope)[:, None] * basis])

        if target.name == "curve":
            found = at(doses)
        elif target.name == "slope":
            nudge = _NUDGE * np.ptp(self.grid)
            found = (at(doses + nudge) - at(doses - nudge)) / (2 * nudge)
        elif target.name == "centered":
            found = at(doses) - mean(at(sample.dose), sample.weights)
        else:
            found = at(doses) - at(np.array([target.reference]))
            found[doses == target.reference] = 0  # exactly
        return found[:, 0], found[:, 1:]


def _pooled(model: str, knots: Floats, given: Sample, weights: Floats) -> tuple[_Curve, _Estimates]:
    """The curve and the spline's coefficients, over any imputed data sets."""
    ends = np.union1d(knots, [given.dose.min(), given.dose.max()])
    grid = np.unique(np.linspace(ends[:-1], ends[1:], _STEPS + 1))
    seen = given.outcome[given.seen]
    low, high = 0.0, float(np.abs(seen).mean())  # the fit's tolerance is for outcomes of about 1
    if model in ("logistic", "cox"):
        low, high = given.bounds if model == "cox" else (seen.min(), seen.max())
    copies, values, influences = given.dependence.copies, [], []
    for rows in copies:
        one, own = given.take(rows), weights[rows] / weights[rows].mean()
        terms = Terms(_spline(knots, one.dose), _spline(knots, grid), _covariates(one, model))
        if model == "cox":
            found = proportional_hazards(terms, one, own)
        else:
            outcome = (one.outcome - low) / (high - low)
            found = generalized_linear(model, terms, outcome, one)
        eta, of_eta = linked(model, found, terms.on_grid)
        values.append(np.append(eta, found.coefficients))
        influences.append(center(np.hstack([of_eta, found.coefficient_influence]), own))
    # A data set's mean influence value is its own departure, for the variance between them.
    value, influence = np.mean(values, axis=0), np.empty((len(given), len(values[0])))
    for rows, own_value, own_influence in zip(copies, values, influences, strict=True):
        influence[rows] = own_influence + own_value - value
    size = len(grid)
    curve = _Curve(model, low, high - low, grid, value[:size], influence[:, :size])
    return curve, _Estimates(value[size:], influence[:, size:])


def _covariates(sample: Sample, model: str) -> Floats:
    """Their main effects, with a column for each level of any fixed effects."""
    factors = () if sample.fixed_effects is None else sample.fixed_effects.T
    if len(factors) and (model == "logistic" or sum(x.max() + 1 for x in factors) > _MOST_LEVELS):
        raise OptionError(
            f"The regression takes at most {_MOST_LEVELS} levels of fixed effects, and none if it "
            "is logistic, which they would bias. Use the default band, or for a binary outcome "
            "with few levels \"regression(model='linear')\"."
        )
    levels = [np.equal.outer(x, np.unique(x)) for x in factors]
    return uncorrelated(np.hstack([sample.covariates, *levels]))


def _natural(knots: Floats, doses: Floats) -> Floats:
    """For each knot, the natural cubic spline that is 1 there and 0 at the others."""
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.eye(len(knots)), bc_type="natural")
    inside = doses.clip(knots[0], knots[-1])
    return np.asarray(spline(inside) + spline(inside, 1) * (doses - inside)[:, None])


def _spline(knots: Floats, doses: Floats) -> Floats:
    """The restricted cubic spline's columns: the dose, and then those that bend."""
    return np.column_stack(
        [(doses - knots.mean()) / np.ptp(knots), _natural(knots, doses)[:, 1:-1]]
    )


def _freedom(influence: Floats, sample: Sample) -> float:
    """Satterthwaite's 2 V^2 / var(V) for a sandwich V, which is few if a few units hold most of it.

    The squares of the units' parts in V stand for its variance. Equal parts would give too many.
    """
    units, design = sample.units, sample.dependence
    squares = np.array([np.bincount(units, sample.weights * x) ** 2 for x in influence.T])
    parts = (squares.T / squares.sum(axis=1)).sum(axis=1) / np.bincount(units)
    found = max(2 * design.effective_freedom(parts[units]), _LEAST_FREEDOM)
    return min(found, design.effective_freedom(sample.weights))


def _wald(coefficients: _Estimates, first: int, sample: Sample, freedom: float) -> float | None:
    """Hotelling's test that the coefficients from the `first` on are 0, if there can be one."""
    from scipy.special import fdtrc

    value = coefficients.value[first:]
    k, left = len(value), freedom - len(value) + 1
    if not k or left <= 0:
        return None
    covariance = sample.dependence.covariance(coefficients.influence[:, first:])
    statistic = value @ np.linalg.pinv(covariance, hermitian=True) @ value
    return float(fdtrc(k, left, statistic * left / (k * freedom)))
