"""Shrinking large density ratios smoothly."""

from typing import Literal

import attrs
import numpy as np

from causaldose.plugin import CannotAdjust, Floats, Nuisances, mean, options

# The cap is 10 at 1,000 rows. Half of that narrows bands by 5% more, but inflates the test's size
# where the dose's effect differs much between people.
_ROWS_PER_SQUARED_CAP = 10


@attrs.frozen
class SoftCap:
    """Shrink each density ratio r to r c / (c + r), and rescale the ratios to average 1.

    Parameters
    ----------
    cap
        c, or "auto" for sqrt(n / 10).

    Notes
    -----
    A hard cap leaves every ratio below it alone, and those hold most of the variance. As c falls,
    these weights move toward the overlap weights of Li et al. (2018). The bias is the regression's
    error times about 1 / c, so it fades faster than the standard error if the regression is
    consistent. Follow this step with `second-order`, which removes most of that bias.

    It is skipped for a dose with two values.

    References
    ----------
    Li, Morgan and Zaslavsky (2018). Balancing covariates via propensity score weighting.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=a + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ...     adjustments=["soft-cap(cap=5)", "second-order"],
    ... )
    >>> round(float(fit.nuisances.ratio.mean()), 6)
    1.0
    """

    cap: float | Literal["auto"] = attrs.field(
        default="auto", validator=options.number(0, open_=True, also=["auto"])
    )

    methods_text = "smooth shrinkage of the density ratios"
    methods_departure = "the changes to the density ratios"

    def adjust(self, nuisances: Nuisances, rng: np.random.Generator) -> Nuisances:
        """Shrink it at each row's own dose and on the grid."""
        sample, on_grid = nuisances.sample, nuisances.ratio_grid
        require_learned(nuisances)
        if np.isin(sample.dose, nuisances.grid.doses[[0, -1]]).all():
            # The ratio is then an inverse chance of treatment, and plugins read overlap from it.
            raise CannotAdjust("the dose has only two values")
        cap = np.sqrt(len(sample) / _ROWS_PER_SQUARED_CAP) if self.cap == "auto" else self.cap
        # A row with an outcome also stands in for those without, which is no reason to shrink it.
        limit = cap / float(np.average(sample.seen, weights=sample.weights))
        ratio = _shrunk(nuisances.ratio, limit)
        level = float(mean(ratio, sample.weights))
        if on_grid is not None:
            on_grid = _shrunk(on_grid, limit)
            on_grid /= level
        details = {**nuisances.details, "soft_cap": float(cap)}
        return attrs.evolve(nuisances, ratio=ratio / level, ratio_grid=on_grid, details=details)


def require_learned(nuisances: Nuisances) -> None:
    """Decline unless both nuisances were learned from covariates, as the correction needs."""
    if nuisances.known:
        raise CannotAdjust(f"the {min(nuisances.known)} was given as known")
    if nuisances.additive:
        raise CannotAdjust("the regression on the fixed effects takes its place")
    if not nuisances.sample.covariates.size:
        raise CannotAdjust("there are no covariates")


def _shrunk(ratio: Floats, cap: float) -> Floats:
    """1 / (1 / r + 1 / c), which also serves ratios of 0 and infinity."""
    with np.errstate(divide="ignore", over="ignore"):
        inverse: Floats = 1 / ratio
    inverse += 1 / cap
    return np.reciprocal(inverse, out=inverse)
