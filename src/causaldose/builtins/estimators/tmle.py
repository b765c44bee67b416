"""Targeted minimum loss-based estimation along the universal least favorable submodel."""

from typing import Any, ClassVar, Literal, NamedTuple

import attrs
import numpy as np
from numpy.polynomial import Chebyshev

from causaldose.builtins.estimators.onestep import curve_scores
from causaldose.plugin import (
    RATIO_GRID,
    DataError,
    Floats,
    Functions,
    Member,
    Nuisances,
    OptionError,
    Scores,
    center,
    chunks,
    cross_moment,
    mean,
    options,
    warn,
)

# Initial predictions keep off each bound, where the logit is infinite, by this share of the mean's
# distance from it.
_MARGIN = 2e-4
_MAX_HALVINGS = 30  # of one logistic step
_NODES = 16  # of the Chebyshev interpolation of the logistic curve in a grid cell
_MAX_GAIN = 2.0  # past it, the path adds more noise than the residuals have
_SOLVED = 0.1  # standard errors left; with less, a rough class starts to interpolate the noise


@attrs.frozen(kw_only=True)
class Tmle:
    """Targeted minimum loss-based estimation: it mends the regression, then plugs it in.

    Parameters
    ----------
    bounds
        The range (low, high) of the mean, which selects the logistic fluctuation; None for the
        linear one; or "auto", which takes the observed range if at least 1% of the rows, and more
        than one, sit at each end of it, as they do for a binary outcome.
    step
        The share of the way to the least loss that one of the paper's steps goes.
    path
        "weighted" moves the regression along h(A), weights the loss by the ratio, and takes whole
        steps until the score is a tenth of its standard error. "paper" takes small steps along
        r h(A) until it is 1 / sqrt(log n) of that error, which makes the test conservative.
    max_steps
        When to give up, with a warning.

    Notes
    -----
    The paper's path is conservative for two reasons. Its early stop leaves the estimate shrunk, and
    its move is applied at doses where r is far larger than any observed. Either path can move the
    estimate further than the residuals call for, which magnifies their noise. The standard errors
    allow for that factor, `details["gain"]`, and a value above 2 warns.

    References
    ----------
    Hudson, Geng, Odeny, Bukusi, Petersen and van der Laan (2024). An approach to nonparametric
    inference on the causal dose-response function. Journal of Causal Inference. Sections 3.1 and
    4.2.

    van der Laan and Gruber (2016). One-step targeted minimum loss-based estimation based on
    universal least favorable one-dimensional submodels.

    van der Laan and Rubin (2006). Targeted maximum likelihood learning. The International Journal
    of Biostatistics 2, article 11.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=a + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ... )
    >>> fit.test(estimator="tmle").details["converged"]
    True
    """

    needs: ClassVar[frozenset[str]] = frozenset({RATIO_GRID})
    declares: ClassVar[frozenset[str]] = frozenset({"weights residuals"})

    bounds: tuple[float, float] | Literal["auto"] | None = attrs.field(default="auto")
    step: float = attrs.field(default=0.05, validator=options.number(0, 1, open_=True))
    path: Literal["weighted", "paper"] = attrs.field(
        default="weighted", validator=options.one_of("weighted", "paper")
    )
    max_steps: int = attrs.field(default=20_000, validator=options.count())

    methods_text = (
        "targeted minimum loss-based estimation (van der Laan and Rubin 2006)",
        "van der Laan MJ, Rubin D (2006). Targeted maximum likelihood learning. The "
        "International Journal of Biostatistics 2(1): Article 11.",
    )
    methods_guarantee = (
        "Hudson et al. (2024, Theorem 2) prove that their targeted estimator is asymptotically "
        "linear, for independent observations and for models that are accurate and simple enough; "
        "their proof does not cover cross-fitting."
    )

    @property
    def methods_departure(self) -> str:
        """What the paper's theorem leaves out."""
        return "" if self.path == "paper" else "the path of the targeting step"

    @bounds.validator
    def _check_bounds(self, _: Any, value: Any) -> None:
        if isinstance(value, tuple | list) and len(value) == 2:
            low = options.check_number("the lower bound", value[0])
            options.check_number("the upper bound", value[1], low, open_=True)
        else:
            options.check_choice("bounds, if not a pair (low, high),", value, ("auto", None))

    def scores(self, nuisances: Nuisances, functions: Functions) -> Scores:
        """Target the regression, then plug it in."""
        path = self.start(nuisances, functions.basis)
        initial_curve, initial_score = path.curve(), path.score
        report = self.target(path, nuisances, functions)
        if not report["converged"]:
            warn(
                f"tmle did not converge: after {report['steps']:,} steps the score is "
                f"{report['final_score']:.3g}, above the threshold {report['threshold']:.3g}. "
                "Raise max_steps, lower max_ratio, or use 'one-step'."
            )
        basis, weights, curve = functions.basis, nuisances.sample.weights, path.curve()
        moved = float(mean((curve - initial_curve) * (basis @ path.coefficients), weights))
        gain = _gain(moved, float((initial_score - path.score) @ path.coefficients))
        scores = curve_scores(curve, nuisances, functions, **report, gain=gain)
        extra = center((gain - 1) * nuisances.correction[:, None] * basis, weights)
        return attrs.evolve(scores, influence=scores.influence + extra)

    def target(
        self, path: "_Fluctuation", nuisances: Nuisances, functions: Functions
    ) -> dict[str, Any]:
        """Move `path` until every member's score is below its threshold, and say how it went."""
        members, initial_loss = functions.members, path.loss
        thresholds = [self._threshold(x, path.score, nuisances, functions.basis) for x in members]
        steps, share = 0, self.step if self.path == "paper" else 1.0
        taken: list[tuple[Floats, Floats]] = []
        while True:
            directions = np.array([_steepest(member, path.score) for member in members])
            slopes = directions @ path.score
            worst = int(np.argmax(slopes / thresholds))
            converged = bool(slopes[worst] <= thresholds[worst])
            direction, before = _conjugate(directions[worst], path.score, taken), path.score
            if converged or steps == self.max_steps or not path.move(direction, share):
                break
            if self.path == "weighted":
                taken.append((direction, before - path.score))
            steps += 1
        return {
            "fluctuation": path.name,
            "steps": steps,
            "final_score": float(slopes[worst]),
            "threshold": thresholds[worst],
            "converged": converged,
            "initial_loss": initial_loss,
            "final_loss": path.loss,
        }

    def _threshold(
        self, member: Member, score: Floats, nuisances: Nuisances, basis: Floats
    ) -> float:
        """A share of the standard error of mean(r (Y - q) h(A)) at the first h."""
        sample = nuisances.sample
        terms = nuisances.correction * (basis @ _steepest(member, score))
        totals = np.bincount(sample.units, sample.weights * center(terms, sample.weights))
        share = _SOLVED if self.path == "weighted" else np.log(len(totals)) ** -0.5
        floor = 1e-12 * np.ptp(sample.outcome)  # a perfect fit leaves only rounding error to target
        return float(max(share * np.linalg.norm(totals) / sample.weights.sum(), floor))

    def start(self, nuisances: Nuisances, basis: Floats) -> "_Fluctuation":
        """The submodel that suits the outcome, at the initial regression."""
        ratio, ratio_grid = nuisances.ratio, nuisances.ratio_grid
        if ratio_grid is None or not np.isfinite(ratio_grid).all():
            raise DataError(
                "tmle needs a finite density ratio for every row at every dose, and the exposure "
                "model makes some doses impossible. Set max_ratio, or use 'one-step'."
            )
        if self.path == "weighted":
            clever = _Clever(np.ones(len(ratio)), np.broadcast_to(1.0, ratio_grid.shape), ratio)
        else:
            clever = _Clever(ratio, ratio_grid, np.ones(len(ratio)))
        bounds = self._logistic_bounds(nuisances)
        if bounds is None:
            return _LinearPath(nuisances, clever, basis)
        return _LogisticPath(nuisances, clever, basis, *bounds)

    def _logistic_bounds(self, nuisances: Nuisances) -> tuple[float, float] | None:
        """The range to rescale to [0, 1], or None for the linear fluctuation."""
        outcome = nuisances.sample.outcome
        low, high = float(outcome.min()), float(outcome.max())
        if self.bounds is None:
            return None
        if self.bounds == "auto":
            ends = np.count_nonzero(outcome == low), np.count_nonzero(outcome == high)
            piles_up = sum(ends) >= len(outcome) or min(ends) >= max(2, len(outcome) / 100)
            return (low, high) if piles_up and not nuisances.additive else None
        if nuisances.additive:
            raise OptionError(
                "Fixed effects and the additive curve shift the regression past any bounds. "
                "Drop tmle's."
            )
        # A pseudo-outcome may leave the range of its mean. The logistic loss is sound all the same.
        low, high = np.clip((low, high), *nuisances.sample.bounds).tolist()
        if low < self.bounds[0] or high > self.bounds[1]:
            raise OptionError(
                f"tmle's bounds {self.bounds} must contain the outcome, which runs from {low:g} "
                f"to {high:g}."
            )
        return self.bounds


class _Clever(NamedTuple):
    """The clever covariate m at each row's dose and on the grid, and the loss's weights.

    m times the weight is the ratio r. The regression moves along m h(A), which for m = r is the
    paper's Z_n(W, A; h).
    """

    own: Floats
    on_grid: Floats
    loss_weights: Floats


class _LinearPath:
    """Q + m h(A) under squared error. The path stays in D dimensions."""

    name = "linear"

    def __init__(self, nuisances: Nuisances, clever: _Clever, basis: Floats) -> None:
        weights = nuisances.sample.weights
        self._nuisances, self._basis = nuisances, basis
        self._mean_ratio = nuisances.grid.interpolate(mean(clever.on_grid, weights))
        squares = weights * nuisances.ratio * clever.own
        self._curvature = cross_moment(basis, basis, squares) * squares.sum() / weights.sum()
        self.coefficients: Floats = np.zeros(basis.shape[1])
        self.score = (weights * nuisances.correction) @ basis / weights.sum()
        errors = clever.loss_weights * (nuisances.sample.outcome - nuisances.regression) ** 2
        self.loss = float(mean(errors, weights)) / 2

    def move(self, direction: Floats, share: float) -> bool:
        """A step changes the score by -step B c."""
        change = self._curvature @ direction
        slope, curvature = float(direction @ self.score), float(direction @ change)
        if curvature <= 0:
            return False
        step = share * slope / curvature
        self.coefficients += step * direction
        self.score = self.score - step * change
        self.loss -= step * slope - step**2 * curvature / 2
        return True

    def curve(self) -> Floats:
        """The plug-in curve plus h(a) times the mean of m at a."""
        return self._nuisances.curve + self._basis @ self.coefficients * self._mean_ratio


class _LogisticPath:
    """logit(Q) + m h(A) under the binomial loss, with the outcome rescaled to [0, 1]."""

    name = "logistic"

    def __init__(
        self, nuisances: Nuisances, clever: _Clever, basis: Floats, low: float, high: float
    ) -> None:
        self._nuisances, self._clever, self._basis = nuisances, clever, basis
        self._low, self._span = low, high - low
        self._weights = nuisances.sample.weights / nuisances.sample.weights.sum()
        scaled = (nuisances.outcome_grid - low) / self._span
        level = float(self._weights @ nuisances.sample.outcome - low) / self._span
        room = np.clip([level, 1 - level], 1e-10, 1)  # a pseudo-outcome's mean can pass a bound
        self._initial = np.clip(scaled, _MARGIN * room[0], 1 - _MARGIN * room[1])
        excess = np.zeros(scaled.shape)
        if nuisances.curve_influence is not None:
            # A linear correction may leave the bounds, and clipping would undo it. It is an offset.
            excess = scaled - self._initial
        self._excess = nuisances.grid.interpolate(self._weights @ excess)
        self._outcome = (nuisances.sample.outcome - low) / self._span
        self._outcome -= nuisances.grid.at_own_dose(excess)
        self.coefficients: Floats = np.zeros(basis.shape[1])
        logit = _logit(nuisances.grid.at_own_dose(self._initial))
        self._settle(logit, self._loss(logit))

    def move(self, direction: Floats, share: float) -> bool:
        """A share of the Newton step, halved while the loss would rise."""
        clever = self._clever.own * (self._basis @ direction)
        variance = self._clever.loss_weights * self.predictions * (1 - self.predictions)
        curvature = self._weights @ (variance * clever**2)
        if curvature <= 0:
            return False
        step = share * float(direction @ self.score) / self._span / curvature
        for _ in range(_MAX_HALVINGS):
            logit = self._logit + step * clever
            loss = self._loss(logit)
            if loss < self.loss:
                self.coefficients += step * direction
                self._settle(logit, loss)
                return True
            step /= 2
        return False

    def curve(self) -> Floats:
        """The mean over rows of the moved regression, at each observed dose.

        At a grid dose that mean is a smooth function of the one number h(a). Interpolating it in
        each grid cell avoids the n x n matrix, and keeps the curve within the bounds.
        """
        grid, shift = self._nuisances.grid, self._basis @ self.coefficients
        curve = np.zeros(len(shift))
        for column, dose in enumerate(grid.doses):
            share = grid.interpolate(np.where(grid.doses == dose, 1.0, 0.0))
            rows = np.flatnonzero(share > 0)
            if len(rows):
                curve[rows] += share[rows] * self._moved_mean(column, shift[rows])
        return self._low + self._span * (np.clip(curve, 0, 1) + self._excess)

    def _moved_mean(self, column: int, shifts: Floats) -> Floats:
        """The mean over rows of expit(logit Q + m h) at one grid dose, for each h in `shifts`."""
        logit, m = _logit(self._initial[:, column]), self._clever.on_grid[:, column].copy()

        def exact(points: Floats) -> Floats:
            parts = (points[part] for part in chunks(len(points), len(logit)))
            return np.concatenate([_expit(logit + np.outer(h, m)) @ self._weights for h in parts])

        distinct, index = np.unique(shifts, return_inverse=True)
        if len(distinct) <= _NODES or np.ptp(distinct) < 1e-9:
            return np.asarray(exact(distinct)[index])
        domain = [distinct[0], distinct[-1]]
        return np.asarray(Chebyshev.interpolate(exact, _NODES - 1, domain)(shifts))

    def _loss(self, logit: Floats) -> float:
        errors = np.logaddexp(0, logit) - self._outcome * logit
        return float(self._weights @ (self._clever.loss_weights * errors))

    def _settle(self, logit: Floats, loss: float) -> None:
        """Move to these logits, whose loss is `loss`."""
        self._logit, self.loss, self.predictions = logit, loss, _expit(logit)
        residual = self._span * self._nuisances.ratio * (self._outcome - self.predictions)
        self.score = (self._weights * residual) @ self._basis


# A point on the submodel. It has h's `coefficients` and the residuals' `score`, shape (D,), and a
# `loss`. `move(direction, share)` goes that share of the way to the least loss along `direction`,
# and says whether the loss fell. `curve()` is the targeted curve at the observed doses.
_Fluctuation = _LinearPath | _LogisticPath


def _gain(moved: float, solved: float) -> float:
    """How far the estimate moved for each unit of score that the path removed, and at least 1.

    It tends to 1. But the path is fitted at each row's own dose and applied at every dose, where
    ratios can be far larger. That magnifies the residuals' noise, so their influence must grow too.
    """
    gain = max(moved / solved, 1.0) if solved > 0 else 1.0
    if gain > _MAX_GAIN:
        warn(
            f"tmle moved the curve {gain:.2g} times as far as the residuals call for, because some "
            "doses are very unlikely for some rows. Its p-values and bands may be unreliable. "
            "Lower max_ratio, or use 'one-step'."
        )
    return gain


def _conjugate(direction: Floats, score: Floats, taken: list[tuple[Floats, Floats]]) -> Floats:
    """`direction`, less what would undo the steps `taken`, each with its change of the score."""
    turned = direction
    for earlier, change in taken:
        turned = turned - earlier * (turned @ change) / (earlier @ change)
    if turned @ score < direction @ score / 2:  # a logistic path has bent, so start afresh
        taken.clear()
        return direction
    return turned


def _steepest(member: Member, score: Floats) -> Floats:
    """The function with the largest absolute score, signed so that the score is positive."""
    up, down = member.maximizer(score), -member.maximizer(-score)
    return up if up @ score >= down @ score else down


def _logit(probability: Floats) -> Floats:
    return np.log(probability / (1 - probability))


def _expit(logit: Floats) -> Floats:
    from scipy.special import expit

    return np.asarray(expit(np.clip(logit, -36, 36)))  # strictly inside (0, 1)
