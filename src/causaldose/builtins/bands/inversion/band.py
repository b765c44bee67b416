"""The paper's band: the envelope of the smooth curves that the test does not reject.

The candidate curves of roughness at most nu are Theta_nu in section 4.4 of Hudson et al. (2024).
"""

from typing import ClassVar, Literal

import attrs
import numpy as np

from causaldose.builtins.bands.inversion.solvers import Region, Route, Unbounded, choose_route
from causaldose.builtins.bands.smoothness import smoothness_details, warn_of_few_doses
from causaldose.plugin import (
    Curves,
    DoseScale,
    EmptyBandError,
    Envelope,
    Floats,
    Functions,
    Inquiry,
    Member,
    OptionError,
    Spectrum,
    Target,
    critical_values,
    cross_moment,
    cross_validated_fit,
    diagonalize,
    mean,
    options,
    quadratic_space,
    spaces_of,
    warn,
)

_MEAN_SHARE = 0.2  # of the error rate, spent on the curve's mean when the target needs it
_MAX_DOUBLINGS = 20  # of the bound on roughness

_HALF_CHI_SQUARE_95 = 1.92  # the fall in log likelihood at the ends of a 95% interval
_MARGIN = 2.2  # standard errors, added to the root of nu where the data resolve every coordinate


@attrs.frozen(kw_only=True)
class Inversion:
    """The paper's band: the envelope of the smooth curves that the test does not reject.

    Parameters
    ----------
    scale
        The scale of the dose on which roughness is measured. "even" is logarithmic in a long tail,
        as the data decide. "raw" is the dose's own, so that a bound can be stated beforehand. On
        either, the curve may also jump at a mass point at an end of the doses.

    Notes
    -----
    The confidence set holds each curve theta of roughness at most nu whose statistic Psi(theta) is
    below its critical value. That set is convex, so each limit is a convex program. The paper
    approximates Psi in it by a quadratic form, as this band does under `roughness="plug-in"`. The
    centered, contrast and slope bands hold together. The band for "curve" spends a fifth of the
    error rate on the curve's mean.

    Too small a nu makes the band miss, so `roughness="auto"` tries to err high. It takes the
    roughest spline in the smoothing parameter's 95% likelihood interval. With few distinct doses
    that spline hardly smooths, and the truth is rougher half the time, so the root of nu gains a
    margin of up to 2.2 standard errors. A set that is barely nonempty gives a deceptively thin
    band, so nu then doubles until some curve passes the test at the 50% level. The result can still
    be far too low for a feature that the data barely show.

    References
    ----------
    Hudson, Geng, Odeny, Bukusi, Petersen and van der Laan (2024). An approach to nonparametric
    inference on the causal dose-response function. Journal of Causal Inference. Sections 2.2 and
    4.4.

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
    >>> band = fit.band(method="inversion", target="contrast", reference=0, at=[1])
    >>> bool(band.lower[0] < 1 < band.upper[0])
    True
    """

    targets: ClassVar[frozenset[str]] = frozenset({"centered", "curve", "contrast", "slope"})
    uses: ClassVar[frozenset[str]] = frozenset(
        {"function_class", "estimator", "bootstrap", "n_resamples", "roughness"}
    )
    declares: ClassVar[frozenset[str]] = frozenset({"reports shape", "inverts a test"})

    scale: Literal["even", "raw"] = attrs.field(
        default="even", validator=options.one_of("even", "raw")
    )

    methods_text = "inverting the supremum test of Hudson et al. (2024)"
    methods_guarantee = (
        "A band that inverts a valid test covers the centered curve in large samples, if the curve "
        "is no rougher than a bound fixed in advance (Hudson et al. 2024, section 2.2)."
    )

    def band(self, inquiry: Inquiry, target: Target) -> Envelope:
        """Invert the test."""
        sample = inquiry.nuisances.sample
        warn_of_few_doses(target, sample.dose)
        curves = Curves.default(sample.dose)
        if self.scale == "raw":
            curves = attrs.evolve(curves, scale=DoseScale(curves.scale.low, curves.scale.high))
        confidence_set = _ConfidenceSet(inquiry, curves, as_in_paper=target.roughness == "plug-in")
        candidates = confidence_set.candidates
        thresholds, margin = confidence_set.thresholds(target)
        try:
            fit, nu = confidence_set.fit_and_roughness(inquiry, target)
            region, to_coefficients, from_fit = confidence_set.region(thresholds, nu)
            route = choose_route(region)
            point = _moved_inside(from_fit @ fit, region, route, nu)
            directions = candidates.functionals(target) @ to_coefficients
            reach = route.support(np.vstack([directions, -directions]))
        except Unbounded:
            raise OptionError(
                f"The {inquiry.function_class} cannot tell straight lines apart, so its band is "
                "unbounded. Use a class that contains a function correlated with the dose."
            ) from None
        estimate, (up, down) = directions @ point, np.split(reach, 2)
        # The estimate is in the set, so only the solver's rounding could put it outside the band.
        lower, upper = np.minimum(-down, estimate) - margin, np.maximum(up, estimate) + margin
        if target.name == "curve":
            level = mean(inquiry.nuisances.pseudo_outcome, sample.weights)
            estimate, lower, upper = estimate + level, lower + level, upper + level
        details = confidence_set.details | smoothness_details(candidates.curves, sample.dose, nu)
        return Envelope(
            estimate=estimate,
            lower=lower,
            upper=upper,
            assumption="the curve is smooth, with a bound on its roughness",
            roughness=nu,
            details=details,
        )


class _ConfidenceSet:
    """The scores and their draws: all of a confidence set but its level and roughness bound.

    Attributes
    ----------
    score
        U under the flat null, shape (D,).
    loading
        The covariance of the class's basis with the candidates', shape (D, P).
    members, signs
        The class's K statistics, and for each the signs with which a score must pass it.
    draws
        Each member's two-sided statistic on each draw, shape (K, M).
    mean_draws
        The error of the curve's mean on the same draws, shape (M,).
    """

    def __init__(self, inquiry: Inquiry, curves: Curves, *, as_in_paper: bool) -> None:
        """Estimate and resample the scores. The paper freezes the statistic at the flat null."""
        nuisances, sample, design = inquiry.nuisances, inquiry.nuisances.sample, inquiry.design()
        spaces = spaces_of(inquiry.function_class, design, for_band=True)
        first = spaces[0]
        tuning = first.details if len(spaces) == 1 else {}
        if as_in_paper and first.curves:
            curves = first.curves
        if curves.jumps and first.curves != curves:
            # Roughness does not limit a jump and a smooth class barely sees one, so test it too.
            at_jumps = np.equal.outer(sample.dose, curves.jumps).astype(float)
            spaces.append(quadratic_space(at_jumps, np.eye(len(curves.jumps))))
        functions = Functions.of(spaces, inquiry.function_class, design)
        scores = inquiry.scores(functions)
        self.score, self.details = scores.estimate, {**tuning, **scores.details}
        self.members = functions.members
        if as_in_paper:
            self.members = tuple(member.frozen_at(self.score) for member in self.members)
        self.candidates = _Candidates(curves, inquiry)
        self.loading = cross_moment(functions.basis, self.candidates.basis, sample.weights)

        of_mean = nuisances.influence(np.ones((len(sample), 1)))
        errors = inquiry.resample(np.hstack([scores.influence, of_mean]))
        draws, self.mean_draws = errors[:, :-1], errors[:, -1]
        self.signs = [_signs(member, draws[:8]) for member in self.members]
        self.draws = np.empty((len(self.members), len(draws)))
        for k, member in enumerate(self.members):
            self.draws[k] = np.max([member.suprema(sign * draws) for sign in self.signs[k]], axis=0)

    def thresholds(self, target: Target) -> tuple[Floats, float]:
        """Critical values, and the margin of error on the curve's mean, that hold together."""
        if target.name != "curve":
            return critical_values(self.draws, target.level), 0.0
        errors = np.abs(self.mean_draws)
        margin = float(critical_values(errors[None], 1 - _MEAN_SHARE * (1 - target.level))[0])
        return critical_values(self.draws, target.level, lost=errors > margin), margin

    def fit_and_roughness(self, inquiry: Inquiry, target: Target) -> tuple[Floats, float]:
        """A smooth estimate in the spectrum's coordinates, and the bound nu."""
        if target.roughness == "plug-in":
            warn(
                "The paper's band (roughness='plug-in') can badly undercover: it assumes that the "
                "curve is as smooth as a deliberately oversmoothed fit. Report roughness='auto'."
            )
            fit = self.candidates.cross_validated(inquiry)
            return fit, self.candidates.roughness(fit)
        fit, nu = self.candidates.likeliest()
        if target.roughness != "auto":
            return fit, target.roughness
        # A barely nonempty set gives a deceptively thin band. Loosen the bound until some curve
        # fits as well as the true one typically does.
        typical = critical_values(self.draws, 0.5)
        for _ in range(_MAX_DOUBLINGS):
            region, _, from_fit = self.region(typical, nu)
            if region.passes(from_fit @ fit) or region.passes(choose_route(region).deepest()):
                break
            nu *= 2
        return fit, nu

    def region(self, thresholds: Floats, nu: float) -> tuple[Region, Floats, Floats]:
        """The confidence set, with the maps of `_Candidates.rescaled` out of it and into it."""
        to_coefficients, from_fit, penalty = self.candidates.rescaled(nu)
        sides: list[tuple[Member, float]] = []
        for member, signs, threshold in zip(self.members, self.signs, thresholds, strict=True):
            if threshold > 0:
                sides += [(member, sign / threshold) for sign in signs]
        if not sides:
            raise EmptyBandError(
                "The scores have no sampling variance, so there is no band. Check whether the "
                "dose and covariates determine the outcome exactly."
            )
        region = Region(self.score, self.loading @ to_coefficients, penalty, sides)
        return region, to_coefficients, from_fit


class _Candidates:
    """The candidate curves on the observed doses, and the curve's projection on them.

    Attributes
    ----------
    basis, means
        The centered basis, shape (n, P), and the means that were taken off, shape (P,).
    covariance, spectrum
        V, the basis's covariance, and the uncorrelated functions that diagonalize it.
    coordinates, variances
        z, the unpenalized fit in the spectrum's coordinates, and its variances, shape (K,).
    """

    def __init__(self, curves: Curves, inquiry: Inquiry) -> None:
        """Project the curve on `curves`, by the chosen estimator."""
        sample = inquiry.nuisances.sample
        self.curves, self.basis = curves, curves(sample.dose)
        self.means = mean(self.basis, sample.weights)
        self.basis -= self.means
        self.covariance = cross_moment(self.basis, self.basis, sample.weights)
        self.spectrum = Spectrum.of(self.covariance, curves.penalty)
        scores, transform = inquiry.scores(self.basis), self.spectrum.transform
        self.coordinates = scores.estimate @ transform
        units = sample.dependence.by_unit(scores.influence)
        variances = np.diag(transform.T @ (units.T @ units) @ transform) / len(units) ** 2
        self.variances = np.maximum(variances, 1e-20 * np.var(sample.outcome))

    def roughness(self, fit: Floats) -> float:
        """The roughness of a fit given in the spectrum's coordinates."""
        return float(self.spectrum.roughness @ fit**2)

    def likeliest(self) -> tuple[Floats, float]:
        """The smooth fit of greatest marginal likelihood, and an upper bound on roughness.

        Each penalized z is modelled as N(0, its variance + v / (lambda s)), with v the mean
        variance. The bound comes from the least lambda that the likelihood does not reject.
        """
        s, z = self.spectrum.roughness, self.coordinates
        penalized = s > 0
        smoothings = self.spectrum.smoothings(200)
        signal = self.variances.mean() / np.outer(smoothings, s[penalized])
        total = signal + self.variances[penalized]
        likelihood = -0.5 * (np.log(total) + z[penalized] ** 2 / total).sum(axis=1)
        shrinkage = np.ones((len(smoothings), len(s)))
        shrinkage[:, penalized] = signal / total
        roughest = shrinkage[np.argmax(likelihood >= likelihood.max() - _HALF_CHI_SQUARE_95)]
        return shrinkage[likelihood.argmax()] * z, self._upper_bound(roughest)

    def _upper_bound(self, shrinkage: Floats) -> float:
        """The roughest plausible fit's roughness, plus a margin for its own sampling error.

        Where the data leave most coordinates unresolved, undersmoothing is margin enough. Where
        they resolve all, as with few distinct doses, the fit is the raw estimate, which the truth
        exceeds half the time. So the margin grows with the share that is resolved.
        """
        s, fit = self.spectrum.roughness, shrinkage * self.coordinates
        norm = np.sqrt(self.roughness(fit))
        if norm == 0:
            return 0.0
        error = np.sqrt((s * shrinkage * fit) ** 2 @ self.variances) / norm
        return float((norm + _MARGIN * shrinkage[s > 0].mean() ** 1.5 * error) ** 2)

    def cross_validated(self, inquiry: Inquiry) -> Floats:
        """The paper's fit (section 4.1), by the one-standard-error rule."""
        sample, pseudo_outcome = inquiry.nuisances.sample, inquiry.nuisances.pseudo_outcome
        orthonormal, rng = self.basis @ self.spectrum.transform, inquiry.design().rng
        # The pseudo-outcome, moved so that its projection is the chosen estimator's.
        projection = mean(orthonormal * pseudo_outcome[:, None], sample.weights)
        response = pseudo_outcome + orthonormal @ (self.coordinates - projection)
        weights, units = sample.weights, sample.units
        return cross_validated_fit(self.spectrum, self.basis, response, weights, units, rng)

    def functionals(self, target: Target) -> Floats:
        """Rows that take the coefficients to the target, less any mean, shape (m, P)."""
        if target.name == "slope":
            return self.curves.slope(target.doses)
        if target.reference is None:
            return self.curves(target.doses) - self.means
        values = self.curves(np.append(target.doses, target.reference))
        return np.where((target.doses == target.reference)[:, None], 0.0, values[:-1] - values[-1])

    def rescaled(self, roughness: float) -> tuple[Floats, Floats, Floats]:
        """Coordinates x in which the confidence set is about as wide in every direction.

        Returns the map from x to coefficients, shape (P, P'); the map from the spectrum's
        coordinates to x, shape (P', K); and each x's roughness over the bound, shape (P',).
        """
        transform, variance, rough = diagonalize(self.covariance, np.diag(self.curves.penalty))
        allowed = (rough == 0) | (roughness > 0)
        relative = rough / roughness if roughness > 0 else np.zeros(len(rough))
        size = np.sqrt(variance / self.variances.mean() + relative)[allowed]
        seen = variance > 0  # the spectrum's columns, in the same order
        into = np.eye(len(variance))[allowed][:, seen] / np.sqrt(variance[seen]) * size[:, None]
        return transform[:, allowed] / size, into, relative[allowed] / size**2


def _signs(member: Member, probes: Floats) -> tuple[int, ...]:
    """A one-sided class bounds the curve on one side only, so a band takes its mirror image too."""
    symmetric = np.allclose(member.suprema(probes), member.suprema(-probes), rtol=1e-5, atol=0)
    return (1,) if symmetric else (1, -1)


def _moved_inside(point: Floats, region: Region, route: Route, nu: float) -> Floats:
    """`point` if it is in the region; else the first point inside on the way to the deepest."""

    def inside(point: Floats) -> bool:
        return bool(point**2 @ region.penalty <= 1 + 1e-5) and region.passes(point)

    if inside(point):
        return point
    deepest = route.deepest()
    if not region.passes(deepest):
        raise EmptyBandError(
            f"The data reject every curve with roughness up to {nu:.4g}, so the confidence set "
            "is empty. Give roughness a larger number, or use roughness='auto' with the default "
            "function class."
        )
    return next(filter(inside, np.linspace(point, deepest, 101)), deepest)
