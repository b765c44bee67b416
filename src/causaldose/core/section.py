"""What a section of an analysis is given, and what it returns."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Literal, Protocol

import attrs
import numpy as np

Cell = bool | int | float | str | None
Place = Literal["findings", "checks"]


def _plain_columns(columns: Any) -> dict[str, tuple[Cell, ...]]:
    """Tuples of Python's own values, from a mapping of arrays or a pandas frame."""
    return {str(name): tuple(map(_plain_cell, cells)) for name, cells in columns.items()}


def _plain_cell(cell: Any) -> Any:
    """An infinite limit becomes a word, which every format can hold."""
    cell = cell.tolist() if isinstance(cell, np.generic | np.ndarray) else cell
    if isinstance(cell, float) and np.isinf(cell):
        return "infinity" if cell > 0 else "-infinity"
    return cell


@attrs.frozen
class Table:
    """A table in a section. It keeps its numbers, which are rounded only when shown.

    Attributes
    ----------
    columns
        Each heading's cells, as a dict or a pandas frame. A cell is a number, text, or None
        for an empty one. An infinite number becomes text. Every column has the same length.
    caption
        Its caption in a paper. By default the section's title.

    Examples
    --------
    >>> Table({"dose": np.array([0, 5]), "risk": [0.12, 0.2]}).columns
    {'dose': (0, 5), 'risk': (0.12, 0.2)}
    """

    columns: dict[str, tuple[Cell, ...]] = attrs.field(converter=_plain_columns)
    caption: str = ""


@attrs.frozen
class Picture:
    """A picture in a section. It is drawn once, and saved as an image.

    It appears in the report. `per` does not change it, so its axes should state their own units.

    Attributes
    ----------
    draw
        A function that draws on the matplotlib `Axes` that it is given.
    title, x_label, y_label
        Plain text, which may have placeholders. They are safe for users' column names.

    Examples
    --------
    >>> picture = Picture(lambda ax: ax.hist([1, 2, 2, 3]), title="The doses", x_label="{dose}")
    """

    draw: Callable[[Any], object]
    title: str = attrs.field(default="", kw_only=True)
    x_label: str = attrs.field(default="", kw_only=True)
    y_label: str = attrs.field(default="", kw_only=True)


@attrs.frozen(eq=False, kw_only=True)
class Contents:
    """A section's answer.

    Any text in it may have placeholders. "{mean}" becomes the outcome's own words, such as
    "mean weight", and "{dose}" the dose's name. "{name}" becomes that entry of `values`, to three
    digits or in a format of your own, as in "{share:.0%}". Quote numbers in this way, and not by
    an f-string, or `per` cannot rescale them. A value that it rescales loses its format. Text is
    plain, and is escaped for you.

    Attributes
    ----------
    title
        Its heading.
    values
        What to save, as JSON-ready values by name. If no block is a `Table`, the single
        numbers and words make one.
    blocks
        What to show, in order: paragraphs of plain text, `Table`s and `Picture`s.
    methods_text
        A sentence for a paper's methods, or a tuple of one and its references.
    in_outcome_units
        The names of the values, and the headings of the columns, that `per` rescales. If there are
        none, the section keeps its own units, and its own words for them.
    place
        "findings" to follow the curve, or "checks" to stand with the checks of how far it can be
        trusted.

    Examples
    --------
    >>> contents = Contents(
    ...     title="How far does the curve range?",
    ...     values={"span": 1.84},
    ...     blocks=["Over the doses, the {mean} has a range of {span}."],
    ...     in_outcome_units={"span"},
    ... )
    """

    title: str
    values: Mapping[str, Any] = attrs.field(factory=dict)
    blocks: Sequence[str | Table | Picture] = ()
    methods_text: str | tuple[str, ...] = ()
    in_outcome_units: Collection[str] = ()
    place: Place = "findings"


@attrs.frozen(eq=False, kw_only=True)
class SectionContext:
    """What the analysis has found so far, and how it was asked.

    Attributes
    ----------
    level
        The analysis's confidence level.
    test
        Its `TestResult`.
    band
        Its `Band`, for the target that the user chose. None if the confidence set is empty.
    band_options
        Its band's level, method, parts and seed, but not its span. For another target or other
        doses, call `fit.band(target=..., at=..., **context.band_options)`.
    rng
        The only source of randomness that the section may use.
    """

    level: float
    test: Any
    band: Any
    band_options: Mapping[str, Any]
    rng: np.random.Generator


class Section(Protocol):
    """A part of an analysis, which reaches its report, its tables and its saved result.

    It may ask the user's `Fit` anything but `analyze` with itself. `fit.nuisances.sample` has the
    rows. The summary shows its first block, and any table with two or more rows. The saved result
    opens without the plugin.

    Users ask for it by `fit.analyze(sections=["name(arg=1)"])` or `--sections "name(arg=1)"`. Its
    `causaldose.SectionResult` is in `analysis.sections` under that same text, or under an object's
    `repr`. Warnings that arise in it are recorded under its name, unless the analysis has given
    them already.

    The conformance checks use roughly standard normal doses, so give it arguments that suit those.
    They do not judge its statistics.

    Examples
    --------
    How far the curve moves between the dose's quartiles:

    >>> import causaldose as cd
    >>> class Quartiles:
    ...     def section(self, fit, context):
    ...         if context.band is None:  # the confidence set is empty, so fit.band would fail too
    ...             return Contents(title="The quartiles", blocks=["There is no band."])
    ...         doses = np.quantile(fit.nuisances.sample.dose, [0.25, 0.75])
    ...         band = fit.band(
    ...             target="contrast", reference=doses[0], at=doses, **context.band_options
    ...         )
    ...         return Contents(
    ...             title="The quartiles",
    ...             values={"change": band.estimate[-1]},
    ...             blocks=[
    ...                 "Between the quartiles of {dose}, the {mean} changes by {change}.",
    ...                 Table(band.to_frame()[["dose", "estimate", "lower", "upper"]]),
    ...             ],
    ...             methods_text="We compared the curve at the quartiles of {dose}.",
    ...             in_outcome_units={"change", "estimate", "lower", "upper"},
    ...         )
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 300))
    >>> learners = {"outcome_learner": "glm", "exposure_learner": "normal"}
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0, **learners)
    >>> fit.analyze(sections=[Quartiles()]).sections["Quartiles"].values["change"] > 1
    True
    """

    def section(self, fit: Any, context: SectionContext) -> Contents:
        """Ask what it needs of the `causaldose.Fit`, and return what to save and show."""
