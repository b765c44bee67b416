"""The paper's conditional density (section 4.2), from regressions of kernel weights."""

from collections.abc import Sequence
from typing import Any, Literal

import attrs
import numpy as np

from causaldose.builtins.folds import inner_splits
from causaldose.builtins.learners.exposure.common import as_regression, on_covariates, predict
from causaldose.plugin import (
    Component,
    DataError,
    DoseGrid,
    Fitted,
    Floats,
    Sample,
    mean,
    options,
    spread,
)

_SUMMARY_ROWS = 2_000  # leaving one out takes memory for their square
_FLOOR = 1e-3  # of the marginal density, for regressions without a log link


@attrs.frozen
class Kernel:
    """The paper's estimator: log-link regressions of Gaussian kernel weights, on a dose grid.

    It suits thousands of rows at most.

    Parameters
    ----------
    learner
        The regression learner.
    bandwidth
        A number in the dose's units; "marginal" for the one that cross-validates best for the
        marginal density; or "cv" to cross-validate the conditional log loss around that one, which
        takes about 25 times as long.
    n_points
        Evenly spaced doses at which to regress. The density is linear between them.

    References
    ----------
    Hudson et al. (2024), "An approach to nonparametric inference on the causal dose-response
    function", section 4.2.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> a = u + w / 2
    >>> data = {"outcome": 2 * a + w + noise, "exposure": a, "covariates": w}
    >>> fit = cd.fit(**data, exposure_learner="kernel('glm', n_points=8)", rng=0)
    >>> round(fit.average_slope().estimate)
    2
    """

    learner: Component[Any] = attrs.field(default="causaldose:hal", converter=as_regression)
    bandwidth: float | Literal["marginal", "cv"] = attrs.field(
        default="marginal",
        validator=options.number(0, open_=True, also=["marginal", "cv"]),
        kw_only=True,
    )
    n_points: int = attrs.field(default=20, validator=options.count(2, 1_000), kw_only=True)

    @property
    def methods_text(self) -> str:
        """For the methods paragraph."""
        return f"Gaussian kernel weights, regressed on the covariates with {self.learner.phrase}"

    def fit(self, sample: Sample, rng: np.random.Generator) -> "_KernelDensity":
        """Choose the bandwidth, then regress at each point."""
        if np.ptp(sample.dose) == 0:
            raise DataError(
                "The kernel learner needs doses that vary, and every row of one training fold has "
                f"the dose {sample.dose[0]:g}. Use folds=1, or the default exposure learner."
            )
        points = np.linspace(sample.dose.min(), sample.dose.max(), self.n_points)
        if not isinstance(self.bandwidth, str):
            return self._fit(sample, points, float(self.bandwidth), rng)
        # A kernel narrower than the grid would miss the doses between its points.
        narrowest = float(points[1] - points[0]) / 2
        bandwidth = _marginal_bandwidth(sample, narrowest)
        if self.bandwidth == "cv":
            splits = inner_splits(sample, rng)

            def log_loss(candidate: float) -> float:
                total = 0.0
                for train, test in splits:
                    model = self._fit(sample.take(train), points, candidate, rng)
                    density = model.density(sample.dose[test], sample.covariates[test])
                    total -= float(sample.weights[test] @ np.log(density))
                return total

            candidates = {max(bandwidth * factor, narrowest) for factor in (0.5, 1, 2, 4)}
            bandwidth = min(sorted(candidates), key=log_loss)
        return self._fit(sample, points, bandwidth, rng)

    def _fit(
        self, sample: Sample, points: Floats, bandwidth: float, rng: np.random.Generator
    ) -> "_KernelDensity":
        """Regress each point's kernel weights, relative to their mean, on the covariates."""
        models, marginal = [], np.empty(len(points))
        for index, point in enumerate(points):
            weights = _gaussian(sample.dose - point, bandwidth) * bandwidth + 1e-12
            marginal[index] = mean(weights, sample.weights)
            response = on_covariates(sample, weights / marginal[index], "poisson")
            models.append(Fitted.of(self.learner, response, rng))
        return _KernelDensity(points, marginal, models)


def _marginal_bandwidth(sample: Sample, narrowest: float) -> float:
    """The bandwidth whose marginal density has the least leave-one-out log loss."""
    rows = slice(None, None, 1 + len(sample) // _SUMMARY_ROWS)
    dose, weights = sample.dose[rows], sample.weights[rows]
    others = weights * (sample.units[rows, None] != sample.units[rows])
    distances = np.subtract.outer(dose, dose)
    candidates: Floats = float(spread(dose, weights)) * np.geomspace(0.02, 2, 20)

    def log_loss(bandwidth: float) -> float:
        # The last factor cancels the dose's units, so that the floor means the same in any.
        density = np.vecdot(_gaussian(distances, bandwidth), others) * candidates[-1]
        return -float(weights @ np.log(density + 1e-100))

    best = min(np.unique(np.maximum(candidates, narrowest)), key=log_loss)
    # The best bandwidth shrinks as n^(-1/5), which carries it from the subsample to all rows.
    return float(max(best * (len(dose) / len(sample)) ** 0.2, narrowest))


@attrs.frozen(eq=False)
class _KernelDensity:
    """A density with respect to length, scaled to integrate to 1 over the training doses' range."""

    points: Floats
    marginal: Floats
    models: Sequence[Fitted]

    def density(self, dose: Floats, covariates: Floats) -> Floats:
        return self._grid(dose).at_own_dose(self._at_points(covariates))

    def density_grid(self, doses: Floats, covariates: Floats) -> Floats:
        return self._grid(doses).interpolate(self._at_points(covariates))

    def _grid(self, doses: Floats) -> DoseGrid:
        return DoseGrid.through(self.points, np.clip(doses, self.points[0], self.points[-1]))

    def _at_points(self, covariates: Floats) -> Floats:
        relative = np.column_stack([predict(model, covariates) for model in self.models])
        density = np.maximum(relative, _FLOOR) * self.marginal
        return np.asarray(density / np.reshape(np.trapezoid(density, self.points), (-1, 1)))


def _gaussian(distance: Floats, bandwidth: float) -> Floats:
    """The normal density whose standard deviation is the bandwidth."""
    return np.asarray(np.exp(-0.5 * (distance / bandwidth) ** 2) / (bandwidth * np.sqrt(2 * np.pi)))
