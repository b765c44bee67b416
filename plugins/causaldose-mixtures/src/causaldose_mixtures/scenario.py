"""Correlated and skewed exposures, whose bends and interactions are drawn at random."""

from collections.abc import Callable
from typing import Any

import attrs
import numpy as np

from causaldose.plugin import Component, Floats, Ints, Sample, options
from causaldose_mixtures.joint_shift import JointShift, moves_of

_COVARIATES = 3
_CLUSTER_SIZE = 5
# Standard deviations at which the exposures' logarithms are cut off, as by an assay's limits. So
# samples have the population's range, and a shift that is held within it has one true value.
_LIMIT = 2.75
_SKEW = 0.6  # the standard deviation of those logarithms
_HORIZON = 5.0
_POPULATION = 100_000  # rows, which leave a true value under a tenth of the error of 1,000 rows'
_CURVE_ROWS = 4_000
# Of an exposure's standardized logarithm. The first is a line in the exposure itself.
_SHAPES: tuple[Callable[[Floats], Floats], ...] = (
    lambda z: np.exp(_SKEW * z) / 0.8,
    lambda z: z,
    lambda z: 1.3 * np.tanh(1.5 * z),
    lambda z: 1.7 * np.maximum(z, 0),
    lambda z: 0.7 * z * z,
    lambda z: 1.4 * np.sin(1.5 * z),
)


@attrs.frozen
class Mixture:
    """Log-normal exposures "x1", "x2" and so on, confounded by the covariates "w0" to "w2".

    Parameters
    ----------
    n_exposures
        How many. The correlations of their logarithms run from about 0.2 to 0.8.
    world
        The seed that draws those correlations and the outcome's mean. Up to six exposures act, each
        by a line, a logarithm, a plateau, a threshold, a U or a wave.
    effects
        "interacting" adds up to three products of two exposures, and one with a covariate, to the
        "additive" effects. "linear" has only lines in the exposures and covariates.
    outcome
        "continuous", "binary", or "censored" for the risk of an event by time 5.
    design
        "independent"; "weights", which depend on a covariate that changes the effect; "clusters"
        of five rows; or "survey" for both.

    Examples
    --------
    >>> sample = Mixture(3).draw(100, np.random.default_rng(0))
    >>> sample.dose_name, sample.covariate_names
    ('x1', ('w0', 'w1', 'w2', 'x2', 'x3'))
    """

    n_exposures: int = attrs.field(default=5, validator=options.count(2, 50))
    world: int = attrs.field(default=0, kw_only=True, validator=options.count(0))
    effects: str = attrs.field(
        default="interacting",
        kw_only=True,
        validator=options.one_of("interacting", "additive", "linear"),
    )
    outcome: str = attrs.field(
        default="continuous",
        kw_only=True,
        validator=options.one_of("continuous", "binary", "censored"),
    )
    design: str = attrs.field(
        default="independent",
        kw_only=True,
        validator=options.one_of("independent", "weights", "clusters", "survey"),
    )

    @property
    def exposures(self) -> list[str]:
        """Their names."""
        return [f"x{j + 1}" for j in range(self.n_exposures)]

    @property
    def fit_options(self) -> dict[str, Any]:
        """A censored outcome, whose columns are in the sample."""
        censored = {"outcome": f"causaldose:time-to-event(horizon={_HORIZON})"}
        return censored if self.outcome == "censored" else {}

    def draw(self, n: int, rng: np.random.Generator) -> Sample:
        """The first exposure is the dose, and the others are the last covariates."""
        clustered = self.design in ("clusters", "survey")
        units = np.arange(n) // (_CLUSTER_SIZE if clustered else 1)
        w, weights = rng.standard_normal((n, _COVARIATES)), np.ones(n)
        if self.design in ("weights", "survey"):
            w[:, 0] += 0.6  # high values are oversampled, and the weights undo that
            weights = np.exp(-0.6 * w[:, 0])
        exposures = self._exposures(w, units, rng)
        covariates = np.hstack([w, exposures[:, 1:]])
        expected = self.outcome_mean(exposures[:, 0], covariates)
        shared, own = rng.standard_normal((2, n))
        noise = 0.6 * shared[units] + 0.8 * own
        columns: dict[str, Floats] = {}
        if self.outcome == "continuous":
            outcome = expected + noise
        else:
            outcome, columns = self._events(expected, noise, exposures, w, rng)
        return Sample(
            outcome=outcome,
            dose=exposures[:, 0],
            covariates=covariates,
            weights=weights / weights.mean(),
            clusters=units if clustered else None,
            columns=columns,
            dose_name=self.exposures[0],
            covariate_names=(*(f"w{j}" for j in range(_COVARIATES)), *self.exposures[1:]),
            exposure_columns=tuple(range(_COVARIATES, covariates.shape[1])),
        )

    def outcome_mean(self, dose: Floats, covariates: Floats) -> Floats:
        """The true regression."""
        exposures = np.column_stack([dose, covariates[:, _COVARIATES:]])
        signal = self.signal(np.log(exposures) / _SKEW, covariates[:, :_COVARIATES])
        return signal if self.outcome == "continuous" else 1 / (1 + np.exp(1 - signal))

    def signal(self, scores: Floats, w: Floats) -> Floats:
        """This world's function of the exposures' standardized logarithms and three covariates."""
        rng = np.random.default_rng([self.world, 1])
        acting = rng.permutation(self.n_exposures)[:6]
        sizes = rng.normal(0.4, 0.6, len(acting)) / np.sqrt(len(acting))
        shapes = rng.integers(len(_SHAPES), size=len(acting))
        total = w @ np.array([0.4, -0.3, 0.2])
        if self.effects == "linear":
            return np.asarray(total + _SHAPES[0](scores[:, acting]) @ sizes)
        total += 0.4 * np.abs(w[:, 1]) + 0.3 * np.sin(2 * w[:, 2]) - 0.3
        for j, size, shape in zip(acting, sizes, shapes, strict=True):
            at_median = _SHAPES[shape](np.zeros(1))
            total += size * (_SHAPES[shape](scores[:, j]) - at_median)
        if self.effects == "interacting":
            total += 0.2 * w[:, 0] * scores[:, acting[0]]
            for _ in range(min(self.n_exposures - 1, 3)):
                one, other = rng.choice(acting, 2, replace=False)
                total += rng.normal(0, 0.2) * scores[:, one] * scores[:, other]
        return np.asarray(total)

    def curve(self, dose: Floats) -> Floats:
        """The mean outcome if everyone had each value of the first exposure, by simulation."""
        covariates = self._population(_CURVE_ROWS).covariates
        doses = np.exp(_SKEW * np.linspace(-_LIMIT, _LIMIT, 101))
        means = [self.outcome_mean(np.full(_CURVE_ROWS, x), covariates).mean() for x in doses]
        return np.asarray(np.interp(dose, doses, means))

    def true_value(self, estimand: Component[Any]) -> Floats | None:
        """A joint shift's numbers in a large population."""
        shift = estimand.value
        if not isinstance(shift, JointShift) or not set(shift.exposures) <= set(self.exposures):
            return None
        population = self._population(_POPULATION)
        names = [population.dose_name, *population.covariate_names]
        moves = moves_of(shift, population, [names.index(x) for x in shift.exposures])
        return np.asarray(moves.changes(self.outcome_mean).mean(axis=0))

    def _population(self, n: int) -> Sample:
        plain = attrs.evolve(self, design="independent", outcome="continuous")
        return plain.draw(n, np.random.default_rng([self.world, 2]))

    def _exposures(self, w: Floats, units: Ints, rng: np.random.Generator) -> Floats:
        """They share the covariates, a source that clusters share, and one of three families."""
        world, count = np.random.default_rng([self.world, 0]), self.n_exposures
        slopes = world.normal(0.15, 0.15, (_COVARIATES, count))
        common, of_family = world.uniform(0.6, 1.4, count), world.uniform(0, 1, count)
        family = world.integers(3, size=count)
        source, families = rng.standard_normal((len(w), 1)), rng.standard_normal((len(w), 3))
        scores = w @ slopes + 0.4 * (np.abs(w[:, 1:2]) - 0.8) + source[units] * common
        scores += families[:, family] * of_family + 0.8 * rng.standard_normal((len(w), count))
        scores /= np.sqrt((slopes**2).sum(axis=0) + common**2 + of_family**2 + 0.7)
        return np.asarray(np.exp(_SKEW * scores.clip(-_LIMIT, _LIMIT)))

    def _events(
        self, risk: Floats, noise: Floats, exposures: Floats, w: Floats, rng: np.random.Generator
    ) -> tuple[Floats, dict[str, Floats]]:
        """Whether the event is seen by the horizon, and any columns of follow-up."""
        from scipy.special import ndtr

        if self.outcome == "binary":
            return (ndtr(noise) < risk).astype(float), {}
        time = _HORIZON * np.log(ndtr(-noise)) / np.log1p(-risk)
        rate = 0.08 * np.sqrt(exposures[:, -1]) * np.exp(0.3 * w[:, 0])
        lost = np.minimum(rng.exponential(1 / rate), _HORIZON + 1)
        seen = (time <= np.minimum(lost, _HORIZON)).astype(float)
        return seen, {"event": (time <= lost).astype(float), "time": np.minimum(time, lost)}
