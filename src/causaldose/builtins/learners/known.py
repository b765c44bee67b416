"""Nuisances that the user supplies, for simulations and designed experiments."""

from collections.abc import Callable
from typing import Any, ClassVar, Self

import attrs
import numpy as np
from numpy.typing import ArrayLike

from causaldose.plugin import DataError, Floats, OptionError, Sample


@attrs.frozen
class _Known:
    """A function of the dose and the covariates that needs no fitting."""

    pretrained: ClassVar[bool] = True
    declares: ClassVar[frozenset[str]] = frozenset({"is known"})

    function: Callable[[Floats, Floats], ArrayLike] = attrs.field(repr=False)

    @function.validator
    def _check(self, _: Any, value: Any) -> None:
        if not callable(value):
            raise OptionError(f"{type(self).__name__} takes a function f(dose, covariates).")

    def fit(self, sample: Sample, rng: np.random.Generator) -> Self:
        """There is nothing to fit."""
        return self


@attrs.frozen
class KnownOutcome(_Known):
    """A given outcome regression.

    Attributes
    ----------
    function : callable
        `f(dose, covariates)`: m doses and an m x q float array, giving m mean outcomes.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u + w / 2
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> truth = cd.KnownOutcome(lambda dose, covariates: 2 * dose + covariates[:, 0])
    >>> cd.fit(**data, outcome_learner=truth, rng=0).test(n_resamples=199).pvalue < 0.05
    True
    """

    methods_text = "The outcome's regression was given, not estimated."

    def predict(self, dose: Floats, covariates: Floats) -> Floats:
        """Call the function."""
        return np.asarray(self.function(dose.copy(), covariates.copy()))


@attrs.frozen
class KnownDensity(_Known):
    """A given conditional density of the dose.

    Attributes
    ----------
    function : callable
        `f(dose, covariates)`: m doses and an m x q float array, giving m densities, or
        probabilities at mass points. Their mean over rows is interpolated between grid doses, so
        fit with `grid="exact"` if it is jagged, as it is for a dose heaped at round numbers.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u + w / 2
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> from scipy.stats import norm
    >>> truth = cd.KnownDensity(lambda dose, covariates: norm.pdf(dose, covariates[:, 0] / 2))
    >>> fit = cd.fit(**data, exposure_learner=truth, rng=0)
    >>> round(fit.average_slope().estimate)
    2
    """

    methods_text = "The dose's density given the covariates was given, not estimated."

    def density(self, dose: Floats, covariates: Floats) -> Floats:
        """Call the function."""
        return np.asarray(self.function(dose.copy(), covariates.copy()))


def _as_ratios(values: ArrayLike) -> Floats:
    advice = "KnownRatio takes one finite, nonnegative number for each row of the data."
    try:
        ratios = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise DataError(advice) from None
    if ratios.ndim != 1 or not (np.isfinite(ratios) & (ratios >= 0)).all():
        raise DataError(advice)
    return ratios


@attrs.frozen(eq=False)
class KnownRatio:
    """Given values of g(a) / g(a | w). They cover no other doses, so `tmle` cannot use them.

    A true ratio averages 1 at every dose, and a fit checks that, allowing four standard errors. A
    mean above 1.1 warns and one above 1.5 is refused, since it suggests the inverse or an
    unstabilized weight. Values that sum to 1 are refused. A mean below 0.9 suggests a density, and
    warns or is refused unless poor overlap can explain it. A mean far from 1 in a fifth of the
    doses warns. A wrong ratio whose mean happens to be near 1 can pass.

    Attributes
    ----------
    values : array
        One ratio for each row of the data as given, counting any rows that are then left out.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u + w / 2
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> from scipy.stats import norm
    >>> truth = cd.KnownRatio(norm.pdf(a, 0, np.sqrt(1.25)) / norm.pdf(a, w / 2))
    >>> fit = cd.fit(**data, exposure_learner=truth, rng=0)
    >>> round(fit.average_slope().estimate)
    2
    """

    pretrained: ClassVar[bool] = True
    declares: ClassVar[frozenset[str]] = frozenset({"is known"})
    offers: ClassVar[frozenset[str]] = frozenset()

    values: Floats = attrs.field(converter=_as_ratios, repr=False)

    methods_text = "The density ratios were given, not estimated."

    @property
    def n_rows(self) -> int:
        """How many rows the data must have."""
        return len(self.values)

    def fit(self, sample: Sample, rng: np.random.Generator) -> Self:
        """There is nothing to fit."""
        return self

    def ratio(self, sample: Sample) -> Floats:
        """The values of the sample's rows."""
        return self.values[sample.rows]
