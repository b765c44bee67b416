"""Linear, logistic and Poisson regressions, standardized, and what they share with Cox's model."""

import warnings
from typing import NamedTuple

import numpy as np

from causaldose.plugin import DataError, Floats, Sample, center, mean, whitening

TOLERANCE = 1e-10  # of the mean score at which a fit stops
_COLLINEAR = 1e-12  # a direction with less than this share of the largest variance is rounding
# At a maximum, one more Newton step moves nothing. Where the likelihood has none, every step moves
# the linear predictor by about 1.
_STILL_MOVING = 0.01
_NEARLY_SURE = 1e-9  # a risk nearer to 1 leaves too few digits for its complement


class Terms(NamedTuple):
    """A regression's columns. `spline` is at the rows' doses, and `on_grid` at G others."""

    spline: Floats
    on_grid: Floats
    covariates: Floats

    @property
    def columns(self) -> Floats:
        """The spline's, and then the covariates'."""
        return np.hstack([self.spline, self.covariates])

    def check_rank(self, weights: Floats) -> None:
        """Refuse columns that the rows with any weight cannot tell apart."""
        columns = center(self.columns, weights)
        if whitening(columns.T * weights @ columns, rtol=_COLLINEAR).shape[1] < columns.shape[1]:
            raise DataError(
                "The regression cannot tell its terms apart: the covariates fix part of the "
                "dose's spline, a knot has no doses near it, or a category has no outcomes. Drop "
                'that covariate, or use fewer knots, as in "regression(knots=2)".'
            )

    def inverted(self, information: Floats, score: Floats) -> Floats:
        """The information's inverse, if the fit has settled the spline. A covariate's need not be.

        It has not if one more Newton step would move it, or if it has run so far that no
        information about it is left.
        """
        k, inverse = self.spline.shape[1], np.linalg.pinv(information, _COLLINEAR, hermitian=True)
        lost = np.abs(inverse @ information - np.eye(len(inverse)))[:k].max()
        if not lost + np.ptp(self.spline @ (inverse @ score)[:k]) < _STILL_MOVING:
            raise DataError(
                "The regression has no finite estimate: some doses have no events of a kind, or "
                'only events (separation). Use fewer knots, as in "regression(knots=2)", fewer '
                "covariates, or the default band."
            )
        return np.asarray(inverse)


class Standardized(NamedTuple):
    """The spline's coefficients and the mean outcome on the grid, with their influence values."""

    coefficients: Floats
    coefficient_influence: Floats
    curve: Floats
    curve_influence: Floats


def uncorrelated(covariates: Floats) -> Floats:
    """Columns of variance 1 with the same span. Redundant covariates add nothing to it."""
    varying = covariates[:, np.ptp(covariates, axis=0) > 0]
    scaled = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    return np.asarray(scaled @ whitening(scaled.T @ scaled / len(scaled), rtol=_COLLINEAR))


def inverse_link(model: str, eta: Floats) -> tuple[Floats, Floats]:
    """The mean at a linear predictor, and its derivative."""
    from scipy.special import expit

    if model == "linear":
        return eta, np.ones_like(eta)
    if model == "poisson":
        return np.exp(eta), np.exp(eta)
    if model == "cox":  # eta is the log of a cumulative hazard
        return -np.expm1(-np.exp(eta)), np.exp(eta - np.exp(eta))
    return expit(eta), expit(eta) * expit(-eta)


def linked(model: str, found: Standardized, on_grid: Floats) -> tuple[Floats, Floats]:
    """The standardized curve on the scale of the model's link, and its influence values.

    Far out in a tail a risk may round to 1. From the last dose where it does not, it then rises on
    that scale as the linear predictor does.
    """
    from scipy.special import logit

    is_exact = (found.curve < 1 - _NEARLY_SURE) | (model in ("linear", "poisson"))
    nearest = np.flatnonzero(is_exact)[np.maximum(np.cumsum(is_exact) - 1, 0)]
    links = {"linear": np.asarray, "poisson": np.log, "logistic": logit}
    eta = links.get(model, lambda risk: np.log(-np.log1p(-risk)))(found.curve[nearest])
    influence = found.curve_influence[:, nearest] / inverse_link(model, eta)[1]
    beyond = (on_grid - on_grid[nearest]).T
    beyond *= np.sign(found.coefficients @ beyond)
    return eta + found.coefficients @ beyond, influence + found.coefficient_influence @ beyond


def generalized_linear(model: str, terms: Terms, outcome: Floats, sample: Sample) -> Standardized:
    """Fit to the rows that were seen, and average the predictions over all.

    Each residual is, to first order, that from a fit without the row's cluster. The plain ones are
    too small where a few clusters hold the extreme doses.
    """
    (n, k), weights, seen = terms.spline.shape, sample.weights, sample.seen
    design, used = np.column_stack([terms.columns, np.ones(n)]), weights * seen
    terms.check_rank(used)
    beta = _coefficients(model, terms.columns, outcome, used)
    fitted, slope = inverse_link(model, design @ beta)
    residual, information = seen * (outcome - fitted), design.T * (used * slope) @ design / n
    solved = design @ terms.inverted(information, (weights * residual) @ design / n)
    pulls = [np.bincount(sample.units, weights * residual * x) / n for x in solved.T]
    residual += seen * slope * np.vecdot(design, np.transpose(pulls)[sample.units])
    influence = solved * residual[:, None]
    rest = design[:, k:]
    means, slopes = inverse_link(model, (rest @ beta[k:])[:, None] + terms.on_grid @ beta[:k])
    gradient = np.vstack([terms.on_grid.T * mean(slopes, weights), rest.T * weights @ slopes / n])
    return Standardized(
        beta[:k], influence[:, :k], mean(means, weights), means + influence @ gradient
    )


def _coefficients(model: str, columns: Floats, outcome: Floats, weights: Floats) -> Floats:
    """Those of the columns, and then the intercept."""
    from sklearn.linear_model import LinearRegression, LogisticRegression, PoissonRegressor

    newton = {"solver": "newton-cholesky", "tol": TOLERANCE}
    regression = {
        "linear": LinearRegression(),
        "logistic": LogisticRegression(C=np.inf, **newton),
        "poisson": PoissonRegressor(alpha=0, **newton),
    }[model]
    with warnings.catch_warnings(action="ignore"):  # `Terms.inverted` judges the fit
        regression.fit(columns, outcome, sample_weight=weights)
    return np.append(regression.coef_, regression.intercept_)
