"""The size of the effect: the standard deviation of the curve over the doses that people got.

It is the length of the scores of Hudson et al. (2024), "An approach to nonparametric inference on
the causal dose response function", on an orthonormal basis. The interval is this package's own.
"""

from typing import TYPE_CHECKING

import attrs
import numpy as np

from causaldose.core.inquiry import Inquiry
from causaldose.core.provenance import Provenance
from causaldose.numerics.arrays import Floats, center, cross_moment
from causaldose.numerics.doses import mid_ranks
from causaldose.numerics.sobolev import SobolevBasis
from causaldose.numerics.spectrum import Spectrum
from causaldose.questions.choices import Tools
from causaldose.questions.state import FitState
from causaldose.render import context, export, intervals, words
from causaldose.render.blocks import Block
from causaldose.render.export import fields_of
from causaldose.render.markup import Captioned
from causaldose.render.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_SMOOTHEST = (2, 6)  # counts of functions: enough for a trend, and for a bump or a wave


@attrs.frozen(kw_only=True)
class EffectSize(Result):
    """The standard deviation of the curve over the observed doses, from `Fit.effect_size`.

    Its frame has one row: estimate, lower, upper, level.

    Attributes
    ----------
    estimate, lower, upper : float
        The standard deviation and its interval, in the outcome's units.
    level : float
        The interval's confidence level.
    provenance : Provenance
        The data, settings, versions and warnings behind the result.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
    >>> size = fit.effect_size()
    >>> size.lower < 1 < size.upper
    True
    """

    _AMOUNTS = ("estimate", "lower", "upper")

    estimate: float
    lower: float
    upper: float
    level: float
    provenance: Provenance = attrs.field(eq=False, repr=False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimate and its interval, on `ax` or a new figure."""
        named, level = words.labelled(self.provenance.data), words.percent(self.level)
        title = f"Size of the effect of {named.exposure}, with a {level} interval"
        x = f"Standard deviation of the {words.mean_outcome(named)}"
        return intervals.plot(self, ax, title, x)

    def _rows(self) -> export.Rows:
        return [fields_of(self)]

    def _blocks(self) -> list[Block]:
        return context.around(self.provenance, block(self), details={"": {}})

    def _tables(self) -> list[Captioned]:
        mean = words.mean_outcome(self.provenance.data)
        return [intervals.table(self, f"the standard deviation of the curve of the {mean}", None)]


def ask_effect_size(fit: FitState, asked: Tools, level: float, seed: int) -> EffectSize:
    """Estimate the curve's standard deviation."""
    with fit.asking(asked, seed) as (inquiry, record):
        estimate, lower, upper = _estimate_and_limits(inquiry, level)
    provenance = record({"level": level})
    return EffectSize(
        estimate=estimate, lower=lower, upper=upper, level=level, provenance=provenance
    )


def _estimate_and_limits(inquiry: Inquiry, level: float) -> tuple[float, float, float]:
    """Estimate sd(theta(A)), with an interval that stays valid where it is 0.

    In orthonormal functions of the dose the target is the length of a vector, which is observed
    with a known error. The interval holds each length under which the observed one is not in
    either tail, so it needs no normal approximation to the length itself.
    """
    nuisances, sample, design = inquiry.nuisances, inquiry.nuisances.sample, inquiry.design()
    # From 6 to 20 functions: more rows can resolve more, and each one adds noise.
    functions = SobolevBasis(2 * int(np.clip(round(0.6 * len(sample) ** (1 / 3)), 3, 10)))
    basis = design.residualize(functions(mid_ranks(sample.dose, sample.weights)))
    spectrum = Spectrum.of(cross_moment(basis, basis, sample.weights), functions.penalty)
    basis = basis @ spectrum.transform
    scores = inquiry.scores(basis)
    observed = scores.estimate
    square = float(observed @ observed)
    direction = observed / (np.sqrt(square) or 1.0)
    # Even a known curve has another spread on other doses. A row's influence on the variance is
    # theta^2, and on its root theta^2 / (2 sd), where theta / sd is the basis along `direction`.
    # That error changes the length but not the direction, so it is drawn as a column of its own.
    own = center(center(nuisances.curve, sample.weights) * (basis @ direction) / 2, sample.weights)
    influence = np.column_stack([scores.influence, own])
    errors, shift = np.hsplit(inquiry.resample(influence), [-1])
    tail, bias = (1 - level) / 2, float(np.sum(errors**2) / len(errors))
    # The smoothest coordinates alone also bound the length from below, with far less noise.
    sizes = {min(size, len(observed)) for size in (*_SMOOTHEST, len(observed))}
    lower = max(
        min(_lengths(observed[:k], errors[:, :k], shift, 0.0, 1 - tail / len(sizes))) for k in sizes
    )
    # A shorter vector than noise alone gives is luck, and must not shrink the interval to a point.
    upper = max(_lengths(observed, errors, shift, bias, tail))
    estimate = max(float(np.sqrt(max(square - bias, 0))), lower)
    return estimate, lower, max(upper, estimate)


def _lengths(
    observed: Floats, errors: Floats, shift: Floats, floor: float, probability: float
) -> list[float]:
    """Candidates for a confidence limit of the length.

    The limit depends on the true vector's direction, which is unknown. So it is found for the
    estimated direction, and for both ways along that of the most noise.
    """
    square, noise = float(observed @ observed), np.einsum("ij,ij->i", errors, errors)
    noisiest = np.linalg.eigh(errors.T @ errors)[1][:, -1]
    directions = np.array([noisiest, -noisiest, observed / (np.sqrt(square) or 1.0)])
    alongs = directions @ errors.T + shift.T
    return [_length(max(square, floor), along, noise, probability) for along in alongs]


def _length(square: float, along: Floats, noise: Floats, probability: float) -> float:
    """The true length at which `square` is this quantile of the observed squared length."""
    # Each draw solves length^2 + 2 length along + noise = square; the larger root is the edge.
    roots = np.sqrt(np.maximum(along**2 + square - noise, 0)) - along
    return float(np.quantile(np.where(noise < square, roots, 0.0), 1 - probability))


def sentence(effect: EffectSize) -> str:
    """The curve's standard deviation and its interval."""
    return (
        "Over the doses in the data, the curve of the "
        f"{words.mean_outcome(effect.provenance.data)} has a standard deviation of "
        f"{intervals.with_interval(effect, effect.upper)}. A flat curve has 0."
    )


def block(effect: EffectSize) -> Block:
    """The same, and how to read it."""
    return Block(
        "How much does the curve vary?",
        [
            f"{sentence(effect)} This is estimated apart from the band, and what noise alone would "
            "give is taken off, so it can be less than the plot suggests."
        ],
    )
