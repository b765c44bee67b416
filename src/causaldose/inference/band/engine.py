"""The band: the envelope of every smooth curve that the test does not reject (section 4.4)."""

from typing import Any, Literal

import attrs
import numpy as np

from causaldose.core.arrays import Floats, cross_moment, frozen_floats, mean
from causaldose.core.errors import EmptyBandError, OptionError, warn
from causaldose.core.members import Functions, Member
from causaldose.core.nuisances import Nuisances
from causaldose.core.seeds import stream
from causaldose.core.sobolev import Curves
from causaldose.inference.band.conic import ConicRoute
from causaldose.inference.band.cutting import CuttingRoute
from causaldose.inference.band.ellipsoids import EllipsoidRoute
from causaldose.inference.band.region import Region, Route, Unbounded
from causaldose.inference.band.smoothness import Candidates
from causaldose.inference.band.targets import Target
from causaldose.inference.calibration import critical_values
from causaldose.inference.scoring import Method, estimate, make_design, plain_details, resample

Roughness = float | Literal["auto", "plug-in"]

_MEAN_SHARE = 0.2  # of the error rate, spent on the curve's mean when the target needs it
_MAX_DOUBLINGS = 20


@attrs.frozen(eq=False, kw_only=True)
class Envelope:
    """The band's numbers."""

    dose: Floats = attrs.field(converter=frozen_floats, repr=False)
    estimate: Floats = attrs.field(converter=frozen_floats, repr=False)
    lower: Floats = attrs.field(converter=frozen_floats, repr=False)
    upper: Floats = attrs.field(converter=frozen_floats, repr=False)
    level: float
    roughness: float
    details: dict[str, Any]


@attrs.frozen(eq=False, kw_only=True)
class Inversion:
    """The scores and their draws: all of a confidence set but its level and roughness bound.

    Attributes
    ----------
    loading
        The covariance of the class's basis with the candidates', shape (D, P).
    draws
        Each member's two-sided statistic on each draw, shape (K, M).
    mean_draws
        The error of the curve's mean on the same draws, shape (M,).
    """

    candidates: Candidates
    members: tuple[Member, ...]
    signs: tuple[tuple[int, ...], ...]
    score: Floats
    loading: Floats
    draws: Floats
    mean_draws: Floats
    details: dict[str, Any]

    @classmethod
    def of(cls, nuisances: Nuisances, method: Method, *, as_in_paper: bool) -> "Inversion":
        """Estimate and resample the scores. The paper freezes the statistic at the flat null."""
        sample = nuisances.sample
        design = make_design(nuisances, method.seed)
        functions = Functions.prepare(method.function_class, design, for_band=True)
        scores = estimate(method.estimator, nuisances, functions)
        members, first = functions.members, functions.members[0].space
        curves = Curves.default(sample.dose)
        if as_in_paper:
            members = tuple(member.frozen_at(scores.estimate) for member in members)
            curves = first.curves or curves
        candidates = Candidates.of(curves, nuisances)
        joint = np.hstack([scores.influence, nuisances.influence(np.ones((len(sample), 1)))])
        errors = resample(method.bootstrap, joint, sample, method.n_resamples, method.seed)
        draws = errors[:, :-1]
        signs = tuple(_signs(member, draws[:8]) for member in members)
        statistics = [
            np.max([member.suprema(sign * draws) for sign in own], axis=0)
            for member, own in zip(members, signs, strict=True)
        ]
        tuning = plain_details(method.function_class, first.details) if len(members) == 1 else {}
        return cls(
            candidates=candidates,
            members=members,
            signs=signs,
            score=scores.estimate,
            loading=cross_moment(functions.basis, candidates.basis, sample.weights),
            draws=np.array(statistics),
            mean_draws=errors[:, -1],
            details={
                **tuning,
                **scores.details,
                "scale": attrs.asdict(curves.scale),
                "jumps": list(curves.jumps),
            },
        )

    def region(self, thresholds: Floats, roughness: float) -> tuple[Region, Floats, Floats]:
        """The confidence set, with the maps of `Candidates.frame` out of it and into it."""
        out_of, into, penalty = self.candidates.frame(roughness)
        useful = [k for k, threshold in enumerate(thresholds) if threshold > 0]
        if not useful:
            raise EmptyBandError(
                "The scores have no sampling variance, so there is no band. Check whether the "
                "dose and covariates determine the outcome exactly."
            )
        region = Region(
            score=self.score,
            loading=self.loading @ out_of,
            penalty=penalty,
            members=tuple(self.members[k] for k in useful),
            thresholds=thresholds[useful],
            signs=tuple(self.signs[k] for k in useful),
        )
        return region, out_of, into


def run_band(
    nuisances: Nuisances, target: Target, level: float, roughness: Roughness, method: Method
) -> Envelope:
    """Invert the test for a simultaneous band on `target`."""
    inversion = Inversion.of(nuisances, method, as_in_paper=roughness == "plug-in")
    thresholds, margin = _thresholds(inversion, level, with_mean=target.name == "curve")
    try:
        fit, bound = _smoothness(inversion, nuisances, roughness, method.seed)
        region, out_of, into = inversion.region(thresholds, bound)
        route = choose_route(region)
        point = _pull_inside(into @ fit, region, route, bound)
        directions = target.functionals(inversion.candidates) @ out_of
        reach = route.support(np.vstack([directions, -directions]))
    except Unbounded:
        raise OptionError(
            f"The {method.function_class} cannot tell straight lines apart, so its band is "
            "unbounded. Use a class that contains a function correlated with the dose."
        ) from None
    middle = directions @ point
    # The estimate is in the set, so only the solver's rounding could put it outside the band.
    upper, lower = (
        np.maximum(reach[: len(middle)], middle),
        np.minimum(-reach[len(middle) :], middle),
    )
    limits = np.array([middle, lower - margin, upper + margin])
    if target.name == "curve":
        limits += mean(nuisances.pseudo_outcome, nuisances.sample.weights)
        if nuisances.sample.family == "binomial":
            limits = np.clip(limits, 0, 1)
    return Envelope(
        dose=target.doses,
        estimate=limits[0],
        lower=limits[1],
        upper=limits[2],
        level=level,
        roughness=bound,
        details=inversion.details,
    )


def choose_route(region: Region) -> Route:
    """The fastest route that the members' capabilities allow."""
    spaces = [member.space for member in region.members]
    if len(spaces) == 1 and spaces[0].quadratic is not None:
        return EllipsoidRoute(region)
    if all(space.quadratic is not None or space.constraints is not None for space in spaces):
        return ConicRoute(region)
    return CuttingRoute(region)


def _signs(member: Member, probes: Floats) -> tuple[int, ...]:
    """A one-sided class bounds the curve on one side only, so a band takes its mirror image too."""
    symmetric = np.allclose(member.suprema(probes), member.suprema(-probes), rtol=1e-5, atol=0)
    return (1,) if symmetric else (1, -1)


def _thresholds(inversion: Inversion, level: float, *, with_mean: bool) -> tuple[Floats, float]:
    """Critical values, and the margin of error on the curve's mean, that hold together."""
    if not with_mean:
        return critical_values(inversion.draws, level), 0.0
    errors = np.abs(inversion.mean_draws)
    margin = float(critical_values(errors[None], 1 - _MEAN_SHARE * (1 - level))[0])
    return critical_values(inversion.draws, level, lost=errors > margin), margin


def _smoothness(
    inversion: Inversion, nuisances: Nuisances, roughness: Roughness, seed: int
) -> tuple[Floats, float]:
    """A smooth estimate in the spectrum's coordinates, and the bound nu."""
    candidates = inversion.candidates
    if roughness == "plug-in":
        warn(
            "The paper's band (roughness='plug-in') can badly undercover: it assumes that the "
            "curve is as smooth as a deliberately oversmoothed fit. Report roughness='auto'."
        )
        fit = candidates.cross_validated(nuisances, stream(seed, "function class"))
        return fit, candidates.roughness(fit)
    fit, bound = candidates.likeliest()
    if roughness != "auto":
        return fit, roughness
    # A barely nonempty set gives a deceptively thin band. Loosen the bound until some curve fits
    # as well as the true one typically does.
    typical = critical_values(inversion.draws, 0.5)
    for _ in range(_MAX_DOUBLINGS):
        region, _, into = inversion.region(typical, bound)
        if region.gauge((into @ fit)[None])[0] <= 1:
            break
        if region.gauge(choose_route(region).deepest()[None])[0] <= 1:
            break
        bound *= 2
    return fit, bound


def _pull_inside(point: Floats, region: Region, route: Route, bound: float) -> Floats:
    """`point` if it is in the region; else the first point inside on the way to the deepest."""

    def inside(points: Floats) -> Any:
        return (region.gauge(points) <= 1) & (points**2 @ region.penalty <= 1 + 1e-5)

    if inside(point[None])[0]:
        return point
    deepest = route.deepest()
    if region.gauge(deepest[None])[0] > 1:
        raise EmptyBandError(
            f"The data reject every curve with roughness up to {bound:.4g}, so the confidence set "
            "is empty. Give roughness a larger number, or use roughness='auto' with the default "
            "function class."
        )
    path = point + np.linspace(0, 1, 101)[:, None] * (deepest - point)
    accepted = inside(path)
    return np.asarray(path[accepted.argmax()]) if accepted.any() else deepest
