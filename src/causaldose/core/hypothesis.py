"""The null hypothesis on the observed doses, which is all that a function class may know."""

import functools
from collections.abc import Callable
from typing import Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike

from causaldose.core.sample import Sample
from causaldose.errors import OptionError
from causaldose.limits import MAX_BASIS, MAX_GRID_CELLS
from causaldose.numerics.arrays import Floats, Ints, center, chunks, cross_moment, spread
from causaldose.numerics.doses import DoseScale, mid_ranks
from causaldose.numerics.seeds import stream
from causaldose.options import check_choice

Scale = Literal["raw", "quantile"]
Null = Literal["flat", "linear", "no-effect", "parallel"] | Callable[[Floats], ArrayLike]
NULLS = ("flat", "linear", "no-effect", "parallel")


@attrs.frozen(eq=False, kw_only=True, slots=False)
class Design:
    """The observed doses and the null hypothesis, from which a function class builds its basis.

    Attributes
    ----------
    dose, weights, units
        As in `Sample`, shape (n,).
    pseudo_outcome
        f_n, whose regression on the dose is the curve. It serves a class that tunes itself.
    null_curve
        theta* at each dose; zero unless the null is a given curve.
    linear_null
        Whether the null allows any straight line.
    rng
        The only source of randomness that the class may use.

    Examples
    --------
    >>> dose = np.linspace(0, 1, 5)
    >>> design = Design(
    ...     dose=dose,
    ...     weights=np.ones(5),
    ...     units=np.arange(5),
    ...     pseudo_outcome=dose**2,
    ...     null_curve=np.zeros(5),
    ...     linear_null=False,
    ...     rng=np.random.default_rng(0),
    ... )
    >>> design.residualize(dose)
    array([-0.5 , -0.25,  0.  ,  0.25,  0.5 ])
    """

    dose: Floats
    weights: Floats
    units: Ints
    pseudo_outcome: Floats
    null_curve: Floats
    linear_null: bool
    rng: np.random.Generator

    def unit_dose(self, scale: Scale = "raw") -> Floats:
        """The doses on [0, 1]: by an affine map ("raw") or by rank ("quantile")."""
        check_choice("scale", scale, ("raw", "quantile"))
        if scale == "quantile":
            return mid_ranks(self.dose, self.weights)
        return DoseScale(float(self.dose.min()), float(self.dose.max()))(self.dose)

    def residualize(self, values: Floats) -> Floats:
        """Remove what the null allows from each column: the mean, and under "linear" the slope."""
        columns = values.reshape(len(values), -1)
        residual = center(columns, self.weights)
        if self.linear_null:
            slope = (self.weights * self._line) @ residual / self.weights.sum()
            for rows in chunks(*residual.shape):
                residual[rows] -= np.outer(self._line[rows], slope)
        # What is left of a column that the null explains is rounding error, not a function.
        size, left = (np.einsum("ij,ij->j", x, x) for x in (columns, residual))
        residual[:, left <= 1e-24 * size] = 0
        return residual.reshape(values.shape)

    def covariance(self, basis: Floats) -> Floats:
        """V, the covariance of the residualized basis, shape (D, D)."""
        residual = self.residualize(basis)
        return cross_moment(residual, residual, self.weights)

    def check_size(self, n_functions: int) -> None:
        """Refuse a basis too large to hold. Call it before building one that grows with n."""
        n = len(self.dose)
        if n_functions > MAX_BASIS or n * n_functions > MAX_GRID_CELLS:
            raise OptionError(
                f"A basis of {n_functions:,} functions on {n:,} rows is past the limit of "
                f"{MAX_BASIS:,} functions and {MAX_GRID_CELLS:,} values. Ask the function class "
                "for fewer."
            )

    @functools.cached_property
    def _line(self) -> Floats:
        return center(self.dose, self.weights) / spread(self.dose, self.weights)


def design_of(sample: Sample, pseudo_outcome: Floats, null: Null, seed: int) -> Design:
    """Check a null hypothesis, and put it with a sample's doses."""
    if not callable(null):
        check_choice("null, if not a function of the dose,", null, ("flat", "linear"))
    return Design(
        dose=sample.dose,
        weights=sample.weights,
        units=sample.units,
        pseudo_outcome=pseudo_outcome,
        null_curve=_evaluate(null, sample.dose) if callable(null) else np.zeros(len(sample)),
        linear_null=null == "linear",
        rng=stream(seed, "function class"),
    )


def _evaluate(curve: Callable[[Floats], ArrayLike], dose: Floats) -> Floats:
    advice = "It must take an array of doses and return one finite number for each."
    try:
        values, backward = (
            np.broadcast_to(np.asarray(curve(x.copy()), dtype=float), dose.shape)
            for x in (dose, dose[::-1])
        )
    except Exception as error:
        raise OptionError(f"The null curve failed: {error}. {advice}") from error
    finite = np.isfinite(values)
    if not finite.all():
        raise OptionError(f"The null curve is not finite at dose {dose[~finite][0]:g}. {advice}")
    if not np.allclose(values, backward[::-1], atol=1e-6 * np.ptp(values)):
        raise OptionError(
            "The null curve depends on the order of the rows, which is not that of your table. "
            "Compute it from its argument alone, and not from a column."
        )
    return values
