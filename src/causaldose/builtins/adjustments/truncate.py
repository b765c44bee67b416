"""Capping the density ratio."""

from typing import ClassVar, Literal

import attrs
import numpy as np

from causaldose.plugin import Nuisances, options

_LEAST_CAP = 5.0  # in small samples the formula would cut into ordinary ratios


@attrs.frozen
class Truncate:
    """Cap the density ratio, so that no few rows decide the answer.

    Parameters
    ----------
    cap
        A number, or "auto" for sqrt(n) log(n) / 10, and at least 5.

    Notes
    -----
    A cap that grows with n keeps the estimate consistent (Ionides 2008). The rate is that of Gruber
    et al. (2022).

    References
    ----------
    Gruber, Phillips, Lee and van der Laan (2022). Data-adaptive selection of the propensity score
    truncation level for inverse-probability-weighted and targeted maximum likelihood estimators of
    marginal point treatment effects. American Journal of Epidemiology 191, 1640-1651.

    Ionides (2008). Truncated importance sampling. Journal of Computational and Graphical Statistics
    17, 295-311.

    Examples
    --------
    >>> import numpy as np
    >>> import causaldose as cd
    >>> w, u, noise = np.random.default_rng(0).normal(size=(3, 500))
    >>> a = w / 2 + u
    >>> fit = cd.fit(
    ...     outcome=a + w + noise, exposure=a, covariates=w[:, None],
    ...     outcome_learner="glm", exposure_learner="normal", rng=0,
    ...     adjustments=["truncate(cap=2)"],
    ... )
    >>> float(fit.nuisances.ratio.max())
    2.0
    """

    cap: float | Literal["auto"] = attrs.field(
        default="auto", validator=options.number(1, also=["auto"])
    )

    declares: ClassVar[frozenset[str]] = frozenset({"only caps the ratio"})

    methods_text = "truncation of large density ratios"
    methods_departure = "the changes to the density ratios"

    def adjust(self, nuisances: Nuisances, rng: np.random.Generator) -> Nuisances:
        """Cap it at each row's own dose and on the grid."""
        n, on_grid = len(nuisances.sample), nuisances.ratio_grid
        cap = max(np.sqrt(n) * np.log(n) / 10, _LEAST_CAP) if self.cap == "auto" else self.cap
        return attrs.evolve(
            nuisances,
            ratio=np.minimum(nuisances.ratio, cap),
            ratio_grid=None if on_grid is None else np.minimum(on_grid, cap),
            details={**nuisances.details, "cap": float(cap)},
        )
