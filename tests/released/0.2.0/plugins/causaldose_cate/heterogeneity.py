"""The supremum test, applied to a conditional average treatment effect."""

import attrs
import numpy as np

from causaldose import Fit, OverlapWarning
from causaldose.plugin import (
    DataError,
    Decision,
    Floats,
    Nuisances,
    Null,
    OptionError,
    Sample,
    by_unit,
    center,
    mean,
    suggest,
    supremum_test,
    warn,
)

# Where the chance of an arm is below 5%, one of its rows stands for more than twenty. A few such
# rows are usual, but with a tenth of the sample there the regression is mostly extrapolating.
_RARE, _RARE_SHARE = 0.05, 0.1
_LEAST_UNITS = 10  # in each arm; with fewer, the bootstrap has little of that arm's noise to go on


def cate_test(
    fit: Fit,
    modifier: str,
    *,
    null: Null = "flat",
    function_class: object = "causaldose:adaptive",
    bootstrap: object = "causaldose:gaussian",
    n_resamples: int = 9_999,
    rng: int | np.random.Generator | None = None,
) -> Decision:
    """Test whether E[Y(1) - Y(0) | modifier] is flat, or a straight line.

    Parameters
    ----------
    fit
        From `causaldose.fit`, with a binary treatment as the exposure. Its learners, folds,
        weights and clusters carry over. The larger of the two values is "treated".
    modifier
        The name of a numeric covariate of the fit. An array's columns are "w0", "w1" and so on.
    null, function_class, bootstrap, n_resamples, rng
        As for `Fit.test`, with the modifier in place of the dose.

    Returns
    -------
    Decision
        Its `details` hold the "average_effect" and the "average_effect_std_error".

    Warns
    -----
    OverlapWarning
        If the covariates all but decide the treatment of many rows.
    """
    if not isinstance(fit, Fit):
        raise OptionError(
            f"cate_test takes the result of causaldose.fit, not a {type(fit).__name__}. Fit with "
            "the treatment as the exposure, and the modifier among the covariates."
        )
    sample = fit.nuisances.sample
    _check_treatment(sample)
    variable = _modifier(sample, modifier, null)
    _review_overlap(fit.nuisances)
    effect = _pseudo_effect(fit.nuisances)
    found = supremum_test(
        variable,
        effect,
        null=null,
        function_class=function_class,
        bootstrap=bootstrap,
        sampled_as=sample,
        n_resamples=n_resamples,
        rng=fit.seed if rng is None else rng,
    )
    errors = by_unit(center(effect, sample.weights)[:, None], sample)
    average = {
        "average_effect": float(mean(effect, sample.weights)),
        "average_effect_std_error": float(np.linalg.norm(errors) / len(errors)),
    }
    return attrs.evolve(found, details=found.details | average)


def _pseudo_effect(nuisances: Nuisances) -> Floats:
    """Q(1, W) - Q(0, W) + (2A - 1) (Y - Q(A, W)) / g(A | W), whose regression is the effect."""
    sample, ratio = nuisances.sample, nuisances.ratio
    treated = sample.dose == sample.dose.max()
    # The ratio is g(A) / g(A | W). Scaling each arm to stand for the whole sample removes g(A).
    totals = [mean(ratio * arm, sample.weights) for arm in (treated, ~treated)]
    inverse_chance = ratio / np.where(treated, *totals)
    residual = np.where(treated, 1, -1) * (sample.outcome - nuisances.regression)
    return nuisances.outcome_grid[:, -1] - nuisances.outcome_grid[:, 0] + inverse_chance * residual


def _review_overlap(nuisances: Nuisances) -> None:
    """An arm's share of the sample, over the ratio, is a row's chance of being in that arm."""
    sample, ratio = nuisances.sample, nuisances.ratio
    treated = sample.dose == sample.dose.max()
    shares = np.array([mean(1.0 * arm, sample.weights) for arm in (~treated, treated)])
    own = np.where(treated, shares[1], shares[0])
    extreme = _RARE * ratio > own
    if sample.observed is None:
        extreme |= (1 - _RARE) * ratio < own
    elif nuisances.ratio_grid is not None:
        # That chance is then of the arm and an outcome, and tells nothing of the other arm's.
        extreme |= (_RARE * nuisances.ratio_grid[:, [0, -1]] > shares).any(axis=1)
    share = mean(extreme.astype(float), sample.weights)
    if share > _RARE_SHARE:
        warn(
            f"Poor overlap: {share:.0%} of the sample has a chance of treatment below {_RARE:.0%} "
            f"or above {1 - _RARE:.0%}, so the p-value may be too small. Keep to the covariate "
            "values at which both arms occur.",
            OverlapWarning,
        )


def _check_treatment(sample: Sample) -> None:
    arms, name = np.unique(sample.dose), sample.dose_name
    if len(arms) != 2:
        raise DataError(
            f"The treatment {name!r} has {len(arms):,} values, and cate_test needs two. Keep the "
            "rows of the two arms to compare, and fit again."
        )
    if sample.fixed_effects is not None:
        raise DataError("cate_test cannot use a fit that has fixed effects. Fit without them.")
    fewest = min(len(np.unique(sample.units[sample.dose == arm])) for arm in arms)
    if fewest < _LEAST_UNITS:
        raise DataError(
            f"One arm of {name!r} has {fewest} {'rows' if sample.clusters is None else 'clusters'}"
            f". cate_test needs {_LEAST_UNITS} or more in each."
        )


def _modifier(sample: Sample, name: str, null: Null) -> Floats:
    names = sample.covariate_names
    if not isinstance(name, str):
        raise OptionError(
            "Give the modifier as the name of one of the fit's covariates. An array's columns "
            "are 'w0', 'w1' and so on."
        )
    if name not in names:
        if any(other.startswith(f"{name}=") for other in names):
            raise DataError(f"The modifier {name!r} is categorical. Fit with it as numbers.")
        raise DataError(
            f"The modifier {name!r} is not a covariate of the fit.{suggest(name, names)} "
            "List it among the covariates, and fit again."
        )
    values = sample.covariates[:, names.index(name)]
    if null == "linear" and len(np.unique(values)) < 3:
        raise DataError(f"A line fits any effect at the two values of {name!r}. Use null='flat'.")
    return values
