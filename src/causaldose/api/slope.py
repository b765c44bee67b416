"""`Fit.average_slope`: how large the effect is, for a unit of the dose."""

from typing import TYPE_CHECKING

import attrs

from causaldose.api.questions import Options
from causaldose.api.state import FitState
from causaldose.inference import slope
from causaldose.report import context, effects, frames
from causaldose.report.blocks import Section
from causaldose.report.document import plain
from causaldose.report.presentable import Presentable
from causaldose.results.records import SlopeRecord

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


@attrs.frozen(eq=False, kw_only=True)
class AverageSlope(SlopeRecord, Presentable):
    """The change in the mean outcome for a unit of the dose, from `Fit.average_slope`.

    Attributes
    ----------
    estimate, std_error, lower, upper : float
        The slope, its standard error and its interval.
    pvalue : float
        Two-sided, for a slope of 0.
    level : float
        The interval's confidence level.
    provenance : Provenance
        The data, settings, versions and warnings behind the result.
    """

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimate and its interval, on `ax` or a new figure."""
        return effects.plot_slope(self, ax)

    def to_frame(self) -> "pd.DataFrame":
        """One row: estimate, std_error, lower, upper, pvalue, level."""
        return frames.to_frame([plain(self)], self.provenance.data)

    def _sections(self) -> list[Section]:
        return context.around(self.provenance, effects.of_slope(self))


def average_slope(fit: FitState, level: float, options: Options) -> AverageSlope:
    """Estimate the slope, with a t interval."""
    from scipy.special import stdtr, stdtrit

    with fit._recording() as record:
        found = slope.average_slope(fit._residuals(options))
    error = float(found.covariance[0, 0]) ** 0.5
    margin = float(stdtrit(found.freedom, (1 + level) / 2)) * error
    return AverageSlope(
        estimate=found.estimate,
        std_error=error,
        lower=found.estimate - margin,
        upper=found.estimate + margin,
        pvalue=float(2 * stdtr(found.freedom, -abs(found.estimate) / error)),
        level=level,
        provenance=record({"average_slope": True, "level": level}),
    )
