"""The choices by which every regression of a fit is made."""

from typing import Any, Literal

import attrs

from causaldose.core.component import Component
from causaldose.core.interfaces import Adjustment, ExposureLearner, FoldScheme, OutcomeLearner


@attrs.frozen(kw_only=True)
class Plan:
    """How to fit the nuisances. `outcome` is None unless the outcome has a model of its own."""

    outcome_learner: Component[OutcomeLearner]
    exposure_learner: Component[ExposureLearner]
    folds: Component[FoldScheme]
    repeats: int | Literal["auto"]
    grid: int | Literal["exact"]
    adjustments: tuple[Component[Adjustment], ...]
    outcome: Component[Any] | None = None
    additive: bool = False

    @property
    def components(self) -> tuple[Component[Any], ...]:
        """The learners, the scheme, the adjustments and the outcome."""
        own = () if self.outcome is None else (self.outcome,)
        return self.outcome_learner, self.exposure_learner, self.folds, *self.adjustments, *own

    @property
    def mends_residuals(self) -> bool:
        """Whether an adjustment asks for the second-order step on partialled residuals too."""
        return any(getattr(x.value, "mends_residuals", False) for x in self.adjustments)

    @property
    def is_known(self) -> bool:
        """Whether a nuisance is given, as a function of the user's own doses and indicators."""
        return self.outcome_learner.pretrained or self.exposure_learner.pretrained
