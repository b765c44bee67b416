"""The paper's function class: a ball in the second-order Sobolev space."""

from collections.abc import Callable
from typing import Any, Literal

import attrs
import numpy as np
from numpy.typing import ArrayLike

from causaldose.plugin import (
    Curves,
    Design,
    DoseScale,
    Floats,
    FunctionSpace,
    OptionError,
    SobolevBasis,
    Spectrum,
    cross_validated_fit,
    options,
    roughness_space,
)

Curve = Callable[[Floats], ArrayLike]


@attrs.frozen(kw_only=True)
class Sobolev:
    """Smooth functions of unit variance whose roughness is at most kappa (the paper's class).

    This is H_kappa in section 4.1 of Hudson et al. (2024). For the space, see Wahba (1990).

    Parameters
    ----------
    kappa
        The bound on the integrated squared second derivative: a number, "cv" for the paper's
        cross-validated estimate, or a function of the dose, whose oracle kappa is then used.
    n_basis
        How many cosines and sines.
    polynomial
        0 for the paper's periodic basis, which forces equal values at both ends; 1 to add a line,
        as its authors' script does; or 2 to add a parabola too, which gives the whole space.
    scale
        "raw" maps the dose to [0, 1] linearly; "quantile" uses ranks, which suits a skewed dose.
    support
        The doses that "raw" maps to 0 and 1, if not the least and greatest observed.

    References
    ----------
    Hudson, Geng, Odeny, Bukusi, Petersen and van der Laan (2024). An approach to nonparametric
    inference on the causal dose-response function. Journal of Causal Inference. Sections 4.1 and
    4.2.

    Wahba (1990). Spline Models for Observational Data.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=np.sin(a) + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ... )
    >>> fit.test(function_class="sobolev(kappa=1000)").pvalue < 0.01
    True
    """

    kappa: float | Literal["cv"] | Curve = attrs.field(default="cv")
    n_basis: int = attrs.field(default=20, validator=options.count(1, 1_000))
    polynomial: int = attrs.field(default=2, validator=options.count(0, 2))
    scale: Literal["raw", "quantile"] = attrs.field(
        default="raw", validator=options.one_of("raw", "quantile")
    )
    support: tuple[float, float] | None = attrs.field(default=None)

    @property
    def methods_text(self) -> str:
        """For the methods paragraph."""
        if callable(self.kappa):
            bound = "set by a given curve"
        else:
            bound = "chosen by cross-validation" if self.kappa == "cv" else f"of {self.kappa}"
        return f"a Sobolev class of functions of the dose, with a kappa {bound}"

    @property
    def methods_guarantee(self) -> str:
        """For the methods paragraph."""
        text = "The theorems of Hudson et al. (2024) do not cover their cross-validated class."
        return text if self.kappa == "cv" else ""

    @kappa.validator
    def _check_kappa(self, field: Any, value: Any) -> None:
        if not callable(value):
            options.number(0, also=["cv"])(self, field, value)

    @support.validator
    def _check_support(self, _: Any, value: Any) -> None:
        if value is None:
            return
        if self.scale != "raw" or not isinstance(value, tuple | list) or len(value) != 2:
            raise OptionError("support must be a pair (low, high), and needs scale='raw'.")
        low = options.check_number("support's low end", value[0])
        options.check_number("support's high end", value[1], low, open_=True)

    def prepare(self, design: Design) -> FunctionSpace:
        """Build the basis and settle kappa."""
        design.check_size(self.n_basis + self.polynomial)
        functions = SobolevBasis(self.n_basis, self.polynomial)
        curves = Curves(functions, self._raw_scale(design.dose)) if self.scale == "raw" else None
        basis = curves(design.dose) if curves else functions(design.unit_dose("quantile"))
        spectrum = Spectrum.of(design.covariance(basis), functions.penalty)
        kappa = self._kappa(design, basis, spectrum)
        return roughness_space(basis, spectrum, kappa, curves=curves, details={"kappa": kappa})

    def _raw_scale(self, dose: Floats) -> DoseScale:
        least, greatest = float(dose.min()), float(dose.max())
        low, high = self.support or (least, greatest)
        if least < low or greatest > high:
            raise OptionError(
                f"sobolev's support {self.support} must contain the doses, which run from "
                f"{least:.10g} to {greatest:.10g}."
            )
        return DoseScale(float(low), float(high))

    def _kappa(self, design: Design, basis: Floats, spectrum: Spectrum) -> float:
        """The given number, or the roughness over the variance of a fit to the departure."""
        if not (callable(self.kappa) or self.kappa == "cv"):
            return float(self.kappa)
        centered, weights = design.residualize(basis), design.weights
        if callable(self.kappa):
            departure = design.residualize(_values(self.kappa, design.dose) - design.null_curve)
            fit: Floats = (weights * departure) @ centered @ spectrum.transform
            if not fit.any():
                raise OptionError(
                    "The curve equals the null, so its oracle kappa is 0 / 0. Give the curve that "
                    "the test should be able to detect."
                )
        else:
            response = design.residualize(design.pseudo_outcome - design.null_curve)
            fit = cross_validated_fit(
                spectrum, centered, response, weights, design.units, design.rng
            )
        # A fit of exactly zero has no shape; any class then gives a statistic of zero.
        return float(spectrum.roughness @ fit**2 / (fit @ fit)) if fit.any() else 1.0


def oracle_kappa(curve: Curve | ArrayLike, dose: ArrayLike, **sobolev: Any) -> float:
    """The kappa that just admits a curve's shape: its roughness over its variance.

    Parameters
    ----------
    curve
        A function of the dose, or its values at `dose`, such as an earlier study's estimate.
    dose
        The doses over which the variance is taken.
    **sobolev
        `n_basis`, `polynomial`, `scale` and `support`, as the test will use them.

    References
    ----------
    Hudson, Geng, Odeny, Bukusi, Petersen and van der Laan (2024). An approach to nonparametric
    inference on the causal dose-response function. Journal of Causal Inference. Sections 4.1 and
    5.1.

    Examples
    --------
    >>> import numpy as np
    >>> round(oracle_kappa(np.square, np.linspace(-1, 1, 1001)), -1)
    720.0
    """
    doses = np.asarray(dose, dtype=float)
    if doses.ndim != 1 or not np.isfinite(doses).all() or len(np.unique(doses)) < 2:
        raise OptionError("dose must be a flat list of finite numbers that are not all the same.")
    zeros = np.zeros(len(doses))
    design = Design(
        dose=doses,
        weights=np.ones(len(doses)),
        units=np.arange(len(doses)),
        pseudo_outcome=zeros,
        null_curve=zeros,
        linear_null=False,
        rng=np.random.default_rng(0),
    )
    known = curve if callable(curve) else lambda _: curve
    return float(Sobolev(kappa=known, **sobolev).prepare(design).details["kappa"])


def _values(curve: Curve, dose: Floats) -> Floats:
    values = np.asarray(curve(dose), dtype=float)
    if values.shape != dose.shape or not np.isfinite(values).all():
        raise OptionError("The oracle's curve must give one finite number for each dose.")
    return values
