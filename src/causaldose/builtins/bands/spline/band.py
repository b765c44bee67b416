"""The default band: a smoothing spline on the outcome's own scale, which may also have jumps."""

from typing import ClassVar, NamedTuple

import attrs
import numpy as np

from causaldose.builtins.bands.smoothness import smoothness_details, warn_of_few_doses
from causaldose.builtins.bands.spline.cells import Cells
from causaldose.builtins.bands.spline.curve_spline import EstimatedSpline
from causaldose.builtins.bands.spline.limits import Limits
from causaldose.builtins.bands.spline.scan import Prior
from causaldose.builtins.bands.spline.shape import Shape, find_shape
from causaldose.plugin import (
    Curves,
    Envelope,
    Floats,
    Inquiry,
    OptionError,
    SobolevBasis,
    Target,
    center,
    chunks,
    mean,
    options,
    warn,
)

# What a tail may add to the bias levels off at `Cells.unit` and this share of the curve's range.
# Otherwise a sparse tail's limits would flare to hundreds of times a rare risk.
_TAIL_OF_RANGE = 0.3


@attrs.frozen(kw_only=True)
class SplineBand:
    """A smoothing spline, with limits that allow for its bias and for jumps.

    The defaults were tuned on curves drawn at random, for the least width at the stated coverage.

    Parameters
    ----------
    feature_chance
        The prior chance that the curve has a jump beyond those found. At 0 the band assumes a
        smooth curve, and is narrower.
    feature_height
        The prior standard deviation of a jump's height: in residual standard deviations, or for a
        rare or skewed outcome in steps of 1.5 on the log scale.
    evidence
        The Bayes factor at which a jump is found, and becomes part of the estimate.
    roughness_power
        For gentle bends, the prior of the roughness nu is flat in nu to this power. More favors
        rougher curves.
    tail_share, tail_roughness
        Within this share of the rows from either end, which are too few to show a bend, the
        roughness allowed for grows to this many times nu.
    rows_per_dose
        With at most 12 doses and at least this many rows, or clusters, at each, nothing is
        smoothed.
    n_basis
        The number of sines and cosines in the spline.

    Notes
    -----
    The spline is fitted to the pseudo-outcome of Kennedy et al. (2017), on a scale that is
    logarithmic near a bound of the outcome. Each model of the curve is a spline plus the jumps
    found plus at most one more. It gives the target a normal distribution, whose variance is the
    noise plus the worst squared bias under its roughness (Wahba 1983). The limits are quantiles of
    the mixture of these, weighted by the models' posterior chances (Turek and Fletcher 2012). Their
    tail is set by a bootstrap of the spline's largest error over the doses (Ruppert et al. 2003).
    With few doses, the contrasts' limits are those of Dunnett (1955), but with unequal variances.

    The root of nu has a half-Cauchy prior, and a jump's height a normal one with heavy tails. A
    jump that the data only hint at widens the band near its place. A found jump may move within the
    limits. The limits get Student's tails where effective rows, clusters or imputations are few, or
    the outcome has a heavy tail. Among few doses, one without events gets half an event. A
    `roughness` above the estimated one leaves the estimate, and moves each limit out by the further
    worst bias. Near a bound the limits allow for a count's skewness. Between a mass point at either
    end and the next dose, the band holds the limits of both.

    References
    ----------
    Dunnett (1955). A multiple comparison procedure for comparing several treatments with a control.
    Journal of the American Statistical Association 50, 1096-1121.

    Kennedy, Ma, McHugh and Small (2017). Non-parametric methods for doubly robust estimation of
    continuous treatment effects. Journal of the Royal Statistical Society B 79, 1229-1245.

    Ruppert, Wand and Carroll (2003). Semiparametric Regression. Cambridge University Press.

    Turek and Fletcher (2012). Model-averaged Wald confidence intervals. Computational Statistics
    and Data Analysis 56, 2809-2815.

    Wahba (1983). Bayesian "confidence intervals" for the cross-validated smoothing spline. Journal
    of the Royal Statistical Society B 45, 133-150.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=3 * (a > 0) + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ... )
    >>> band = fit.band(method="spline", n_resamples=999)
    >>> band.details["features"]
    ['jump']
    """

    targets: ClassVar[frozenset[str]] = frozenset(
        {"centered", "curve", "contrast", "slope", "ratio", "odds-ratio", "hazard-ratio"}
    )
    uses: ClassVar[frozenset[str]] = frozenset(
        {"estimator", "bootstrap", "n_resamples", "roughness", "span"}
    )
    declares: ClassVar[frozenset[str]] = frozenset({"reports shape"})

    feature_chance: float = attrs.field(default=0.7, validator=options.number(0, 0.99))
    feature_height: float = attrs.field(default=0.45, validator=options.number(0.01, 100))
    evidence: float = attrs.field(default=30.0, validator=options.number(3))
    roughness_power: float = attrs.field(default=0.5, validator=options.number(0, 1))
    tail_share: float = attrs.field(default=0.05, validator=options.number(0, 0.5, open_=True))
    tail_roughness: float = attrs.field(default=40.0, validator=options.number(1))
    rows_per_dose: int = attrs.field(default=5, validator=options.count(2))
    n_basis: int = attrs.field(default=20, validator=options.count(2, 200))

    methods_departure = "the band's limits"

    @property
    def methods_text(self) -> tuple[str, ...]:
        """For the methods paragraph."""
        sharp = " and for jumps" if self.feature_chance else ""
        return (
            f"a smoothing spline, with limits that allow for its bias{sharp}, which build on the "
            "prior of Wahba (1983) and the model averaging of Turek and Fletcher (2012)",
            'Wahba G (1983). Bayesian "confidence intervals" for the cross-validated smoothing '
            "spline. Journal of the Royal Statistical Society, Series B 45(1):133-150.",
            "Turek D, Fletcher D (2012). Model-averaged Wald confidence intervals. Computational "
            "Statistics and Data Analysis 56(9):2809-2815.",
        )

    def shape(self, inquiry: Inquiry) -> tuple[Shape, EstimatedSpline]:
        """The estimate of the curve, and the spline in it."""
        curves = Curves.default(inquiry.nuisances.sample.dose)
        curves = attrs.evolve(curves, basis=SobolevBasis(self.n_basis))
        prior = Prior(self.feature_chance, self.feature_height, self.roughness_power)
        cells = Cells(inquiry.nuisances, curves, self.rows_per_dose)
        return find_shape(cells, inquiry, prior, self.evidence)

    def band(self, inquiry: Inquiry, target: Target) -> Envelope:
        """Weigh the models of the curve, and bound the target."""
        dose = inquiry.nuisances.sample.dose
        if target.roughness == "plug-in":
            raise OptionError("roughness='plug-in' is the paper's band. Use method='inversion'.")
        warn_of_few_doses(target, dose)
        shape, spline = self.shape(inquiry)
        cells, jumps = shape.cells, shape.jumps(target.level)

        # The user's roughness is in the outcome's units, where the curve has its usual height.
        to_outcome = float(cells.mass @ spline.slope) ** 2
        roughness = shape.nu * to_outcome if target.roughness == "auto" else target.roughness
        tail = self._tail_factors(shape)
        limits = Limits(shape, spline, inquiry, target, roughness / to_outcome, tail)
        parts = chunks(len(target.doses), 8 * len(shape.coefficients))
        lines = np.hstack([limits.lines(target.doses[part]) for part in parts])
        estimate, lower, upper, pointwise_lower, pointwise_upper = lines
        if target.is_ratio and limits.base_may_be_zero():
            warn(
                "The data cannot tell the curve at the reference dose from 0, so the ratio may lie "
                "above its upper limit. Choose a reference where the outcome is more common, or "
                "use target='contrast'."
            )
        exception = " but for a few jumps" if len(shape.scan.places) else ""
        return Envelope(
            estimate=estimate,
            lower=np.minimum(lower, pointwise_lower),
            upper=np.maximum(upper, pointwise_upper),
            pointwise_lower=pointwise_lower,
            pointwise_upper=pointwise_upper,
            assumption=f"the curve is smooth{exception}",
            roughness=roughness,
            details={
                **spline.details,
                "degrees_of_freedom": float(spline.shrinkage(shape.nu).sum() + len(shape.found)),
                **smoothness_details(cells.curves, dose, roughness),
                "separate_doses": np.unique(dose).tolist() if cells.separate else [],
                "allows_features": bool(len(shape.scan.places)),
                "features": ["jump" for _ in jumps],
                "found_jumps": jumps,
            },
        )

    def _tail_factors(self, shape: Shape) -> Floats:
        """The roughness allowed for in each cell, as a multiple of nu."""
        cells = shape.cells
        in_tail = np.maximum(1 - np.minimum(cells.rank, 1 - cells.rank) / self.tail_share, 0)
        more = (self.tail_roughness - 1) * in_tail**4
        _, bias = shape.scan.spline.loadings(cells.basis, shape.nu)
        most = cells.unit**2 + (_TAIL_OF_RANGE * np.ptp(shape.eta)) ** 2
        return np.asarray(1 + more / (1 + more * shape.nu * np.vecdot(bias, bias) / most))


class SplineContrast(NamedTuple):
    """An estimate of theta(a2) - theta(a1).

    Attributes
    ----------
    error
        The root of the estimate's variance plus its worst squared bias.
    influence, kernel
        Each row's influence value, and the weight that the spline gives to its dose, shape (n,).
    """

    estimate: float
    error: float
    influence: Floats
    kernel: Floats


def spline_contrast(inquiry: Inquiry, doses: tuple[float, float]) -> SplineContrast:
    """The curve at the second dose less that at the first."""
    nuisances, weights = inquiry.nuisances, inquiry.nuisances.sample.weights
    shape, spline = SplineBand().shape(inquiry)
    cells, values = shape.cells, shape.values(np.array(doses))
    eta, signs = values @ shape.coefficients, np.array([-1, 1])
    difference = signs * cells.link.slope(eta) @ values
    loadings, rest = shape.kernel(difference)
    per_row = 1 / (cells.mass * spline.slope)
    of_jumps = (rest * per_row)[cells.index] * nuisances.correction / mean(nuisances.ratio, weights)
    return SplineContrast(
        estimate=float(signs @ cells.link.limit(eta)),
        error=float(np.sqrt(shape.variance(difference[None])[0])),
        influence=spline.influence @ loadings + center(of_jumps, weights),
        kernel=((loadings @ spline.project + rest) * per_row)[cells.index],
    )
