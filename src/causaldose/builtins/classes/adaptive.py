"""The default class: a ladder from nearly linear to rough, calibrated as one test."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import attrs
import numpy as np

from causaldose.plugin import (
    Combination,
    Curves,
    Design,
    Floats,
    FunctionSpace,
    OptionError,
    SobolevBasis,
    Spectrum,
    options,
    quadratic_space,
)


@attrs.frozen(kw_only=True)
class Adaptive:
    """A ladder of smooth classes, from nearly linear to rough, with no kappa to choose.

    A rung adds up the squared scores z of uncorrelated functions, and discounts each by its
    roughness s: sqrt(sum z^2 / (1 + lambda s)). Higher rungs discount less, and so see more bends.

    Each rung serves the test of Hudson et al. (2024). The ladder is this package's own.

    Parameters
    ----------
    rungs
        Each rung's degrees of freedom, sum 1 / (1 + lambda s). Add a higher one, such as 14, for a
        curve with many turns.
    scale
        "quantile" or "raw", as for `sobolev`.
    band_rung
        The degrees of freedom of the one rung that bands invert.
    n_basis
        How many cosines and sines.

    References
    ----------
    Hudson, Geng, Odeny, Bukusi, Petersen and van der Laan (2024). An approach to nonparametric
    inference on the causal dose-response function. Journal of Causal Inference. Sections 3.2 and
    4.1.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=np.cos(2 * a) + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ... )
    >>> fit.test(function_class="adaptive(rungs=[2, 6, 14])").pvalue < 0.01
    True
    """

    declares: ClassVar[frozenset[str]] = frozenset({"is a ladder"})

    rungs: tuple[float, ...] = attrs.field(default=(2, 4, 8))
    scale: Literal["raw", "quantile"] = attrs.field(
        default="quantile", validator=options.one_of("raw", "quantile")
    )
    band_rung: float = attrs.field(default=6, validator=options.number(1))
    n_basis: int = attrs.field(default=20, validator=options.count(1, 1_000))

    methods_departure = "the ladder of functions"

    @property
    def methods_text(self) -> str:
        """For the methods paragraph."""
        text = "a ladder of increasingly flexible functions of the dose"
        if self != Adaptive():
            # Few doses allow fewer degrees of freedom than the rungs ask for.
            text += f" (at most {max(self.rungs):g} degrees of freedom)"
        return text

    @rungs.validator
    def _check_rungs(self, _: Any, value: Any) -> None:
        if not isinstance(value, tuple | list) or not value:
            raise OptionError(f"rungs must be a list of degrees of freedom, not {value!r}.")
        for rung in value:
            options.check_number("each rung", rung, 1)

    def prepare(self, design: Design) -> Combination:
        """Build every rung on one basis."""
        design.check_size(self.n_basis + 2)
        functions = SobolevBasis(self.n_basis)
        basis = functions(design.unit_dose(self.scale))
        rungs = _rungs(design, basis, functions.penalty, self.rungs)
        return Combination(members=rungs, for_band=lambda: self._for_band(design))

    def _for_band(self, design: Design) -> FunctionSpace:
        # On the candidate curves' own basis, so that the statistic sees every one of them.
        curves = Curves.default(design.dose)
        rung = self.band_rung + len(curves.jumps)
        (space,) = _rungs(design, curves(design.dose), curves.penalty, [rung])
        return attrs.evolve(space, curves=curves)


def _rungs(
    design: Design, basis: Floats, penalty: Floats, rungs: Sequence[float]
) -> list[FunctionSpace]:
    """A space for each of these degrees of freedom, whose statistic is a norm of the scores."""
    spectrum = Spectrum.of(design.covariance(basis), penalty)
    spaces = []
    # Few distinct doses allow few degrees of freedom, and higher rungs would all be the same.
    for rung in sorted({min(rung, len(spectrum.roughness)) for rung in rungs}):
        root = (spectrum.transform * np.sqrt(spectrum.shrinkage(spectrum.smoothing_for(rung)))).T
        name, details = f"sobolev rung, {rung:g} df", {"degrees_of_freedom": rung}
        spaces.append(quadratic_space(basis, root, name=name, details=details))
    return spaces
