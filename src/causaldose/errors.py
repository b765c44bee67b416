"""The package's errors and warnings."""

import difflib
import inspect
import os
import traceback
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Literal

import attrs

Subject = Literal["analysis", "curve", "subgroups"]

_PACKAGE = f"{Path(__file__).parent}{os.sep}"
_issued: ContextVar[list[str] | None] = ContextVar("issued", default=None)
_silent: ContextVar[bool] = ContextVar("silent", default=False)


class CausalDoseError(Exception):
    """Base of every error that the package raises on purpose."""


class DataError(CausalDoseError, ValueError):
    """The data cannot be analyzed as given. The message names the column and the fix."""


class OptionError(CausalDoseError, ValueError):
    """An option is invalid, past a limit, or cannot be combined with another."""


class PluginError(CausalDoseError):
    """A component could not be loaded, failed, or broke its contract."""


class EmptyBandError(CausalDoseError):
    """The data reject every curve within the roughness bound, so there is no band."""


class CannotAdjust(CausalDoseError):
    """An adjustment does not apply to this fit. The fit goes on, and its results say why."""


class UnsupportedDesign(CausalDoseError):
    """A component asked for what this design cannot give. The message is the design's name."""


class CausalDoseWarning(UserWarning):
    """Base of every warning that the package issues.

    Notes
    -----
    These are the main checks, besides those of `OverlapWarning`.

    - **A restated column.** A covariate is a recoding, cut or simple function of the dose, the
      outcome or its follow-up time, or the reverse. An exact copy is refused. One that also depends
      on other columns is not found.
    - **Confounding is left over.** The residuals are correlated with the doses of each row's five
      nearest neighbors in the covariates (z above 2.8), or there are under 2.5 rows a covariate.
      Fine patterns among many covariates are missed.
    - **The outcome is determined.** The covariates explain over 95% of the variance that the curve
      leaves. Over 85% suffices if they also predict the dose, and a linear model's error is 1.5
      times the learner's. An outcome that is never negative is judged by its square root. An
      outcome that only rises or only falls with the dose, with no noise, also warns.
    - **A very long tail.** The outcome is never negative, and the mean of its residuals, scaled to
      one spread and without the largest, has a skewness above 0.25.
    - **Very few events.** Under 20 rows differ from the most common outcome. If most rows share a
      dose, only the events at other doses count.
    - **A few rows decide the answer.** One, two or three rows or clusters hold 50%, 60% or 70% of
      the variance, and each has five times the typical influence. Without them, an estimate moves
      by over a standard error, or p crosses 0.05 (for an estimate, 1 - `level`) and its z score
      moves by at least 1. A test that does not reject also warns if they hold over 80%. For a band,
      only the central 90% of doses count. The check subtracts influence values, so a real refit can
      change more or less. The warning names the rows by your index and is saved with the result, so
      take care if the index identifies people.
    - **Missed clusters.** Clustering would clearly raise the variance, by some grouping with at
      least 10 groups: a fixed effect, a categorical covariate, a set of indicators, rows with the
      same dose or the same value of a covariate that determines it, or units with the same history
      of doses.
    - **A time series.** Both the dose and the noise persist along a date or an evenly spaced
      covariate with one row for each value, or else along the table's rows. A series with several
      rows a day can be missed.
    - **A panel.** The slope depends on a unit's usual dose, effectively fewer than 8 units change
      their dose, or the effect changes with the time since adoption. The last is checked only if
      all units have the same dose before adopting.
    - **An undeclared design.** The outcome's name or labels suggest cases and controls, `weights`
      look like counts, or a column seems to number imputations.
    - **Dropped rows.** Those left out for missing values differ from the rest.
    """


class OverlapWarning(CausalDoseWarning):
    """Some doses are very unlikely for some values of the covariates.

    To make it an error, call `warnings.simplefilter("error", causaldose.OverlapWarning)`.

    Notes
    -----
    Any of these signs raises it. They use the density ratios before the soft cap shrinks them. A
    dose's `extrapolation` is the estimated share of people whose ratio there would exceed 10.

    - The covariates explain over two thirds of the dose's variation, according to the dose's model,
      least squares, or a step function of one covariate.
    - Weighting leaves under 10% of the effective sample.
    - Over 4% of the rows, and at least 5, have a ratio above 10.
    - `extrapolation` averages over 12%. Over 20% at one dose suffices if the effect clearly differs
      between people with low and high doses.
    - For an outcome that is never negative, `extrapolation` averages over 12% when each person
      counts by their predicted outcome.
    - At least 10% of people, at one end of a covariate, get high or low doses less than a tenth as
      often as predicted. A boundary that involves several covariates can be missed.

    The suggested `exposure_range` is the widest that is predicted to pass these checks, and keeps
    at least 100 rows and a quarter of the sample.

    It is also raised if over 5% of the sample has under a 5% chance of being followed to the
    horizon, or of having its outcome observed. So it is if a dose group has under 10 rows at the
    horizon, and under a quarter of those that it would have without censoring.
    """


@attrs.frozen
class Topic:
    """What a warning is about: its class's name, and the part of the results that it concerns."""

    kind: str = "CausalDoseWarning"
    subject: Subject = "analysis"


class RecordedWarning(str):
    """A recorded warning's text, which carries its `topic` to the provenance."""

    topic: Topic


def warn(
    message: str,
    category: type[CausalDoseWarning] = CausalDoseWarning,
    *,
    subject: Subject = "analysis",
) -> None:
    """Issue a warning that points at the user's line, even from inside a plugin.

    `subject` is "curve" or "subgroups" if it concerns only that part of an analysis. The report
    then shows it there, unless that part is the answer.

    Examples
    --------
    >>> with warnings.catch_warnings(record=True, action="always") as caught:
    ...     warn("Few rows have high doses.", OverlapWarning, subject="curve")
    >>> caught[0].category.__name__
    'OverlapWarning'
    """
    if _silent.get():
        return
    issued = _issued.get()
    if issued is not None:
        if message in issued:
            return
        recorded = RecordedWarning(message)
        recorded.topic = Topic(category.__name__, subject)
        issued.append(recorded)
    warnings.warn(message, category, stacklevel=_users_level())


def _users_level() -> int:
    """The stack level, seen from `warn`, of the line that called into the package."""
    stack = [frame for frame, _ in traceback.walk_stack(inspect.currentframe())][1:]
    ours = [frame.f_code.co_filename.startswith(_PACKAGE) for frame in stack]
    if not any(ours[1:]):  # the user called a plugin's own function, so leave its package too
        packages = [(frame.f_globals.get("__package__") or "").split(".")[0] for frame in stack]
        for depth in range(1, len(stack)):
            ours[depth] = ours[depth - 1] and packages[depth] == packages[1] != ""
    return min(max(depth for depth, own in enumerate(ours) if own) + 2, len(stack))


@contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """Collect what `warn` says inside the block, and let it say each thing only once."""
    issued: list[str] = []
    token = _issued.set(issued)
    try:
        yield issued
    finally:
        _issued.reset(token)


@contextmanager
def silenced_warnings(when: bool = True) -> Iterator[None]:
    """Drop what `warn` says inside the block, as where a later imputation would repeat it."""
    token = _silent.set(when or _silent.get())
    try:
        yield
    finally:
        _silent.reset(token)


def suggest(word: str, choices: Iterable[str]) -> str:
    """Return " Did you mean 'x'?" for the nearest choice, or "" where none is near.

    Examples
    --------
    >>> suggest("wieght", ["height", "weight"])
    " Did you mean 'weight'?"
    """
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


HeldWarning = tuple[str, type[CausalDoseWarning]]


@contextmanager
def held_back(place: str, besides: Collection[str] = ()) -> Iterator[list[HeldWarning]]:
    """Hold back the block's warnings. Afterwards the list has them, each after `place`.

    Those among `besides` have been issued already, and are dropped.
    """
    said: list[HeldWarning] = []
    with warnings.catch_warnings(record=True) as caught, recorded_warnings():
        warnings.simplefilter("always", CausalDoseWarning)
        yield said
    for x in caught:
        if str(x.message) in besides:
            continue
        if issubclass(x.category, CausalDoseWarning):
            said.append((f"{place} {x.message}", x.category))
        else:  # a learner's own
            warnings.warn_explicit(x.message, x.category, x.filename, x.lineno)


@contextmanager
def refusals_from(place: str) -> Iterator[None]:
    """Start the message of any refusal in the block with `place`."""
    try:
        yield
    except (OptionError, DataError, EmptyBandError) as error:
        raise type(error)(f"{place} {error}") from error


def reissue(said: Iterable[HeldWarning], subject: Subject) -> None:
    """Issue the warnings that were held back."""
    for message, category in said:
        warn(message, category, subject=subject)
