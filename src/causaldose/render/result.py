"""What every result can do: read as text, become a table or JSON, and show a risk per 1,000."""

from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import attrs

from causaldose.core.provenance import Provenance
from causaldose.render import canvas, design, export, markup, words
from causaldose.render.blocks import Block, Draw, as_text
from causaldose.render.export import document, plain
from causaldose.render.markup import Captioned

if TYPE_CHECKING:
    import pandas as pd

R = TypeVar("R", bound="Result")


class Result:
    """The public methods that all results share.

    A result is an attrs class with a `provenance`. It gives its `_blocks` and `_rows`, and lists
    in `_AMOUNTS` the fields that are in the outcome's units.
    """

    __slots__ = ()
    _AMOUNTS: ClassVar[tuple[str, ...]] = ()
    provenance: Provenance

    def summary(self, *, per: float | None = None) -> str:
        """The findings, and what they assume, in plain words.

        Here and in the tables, `per=1000` shows a rate or a risk per 1,000. It does not change
        ratios, a test's statistic or the diagnostics, nor a plugin's numbers unless the plugin
        declares their units.
        """
        return as_text(shown_per(self, per)._blocks())

    def to_frame(self, *, per: float | None = None) -> "pd.DataFrame":
        """The result's numbers, unrounded. The class's own docstring lists the columns."""
        return export.to_frame(shown_per(self, per)._rows(), self.provenance.data)

    def to_markdown(
        self, *, per: float | None = None, xlabel: str | None = None, ylabel: str | None = None
    ) -> str:
        """The result's tables, rounded, with captions and notes, and with users' text escaped.

        `xlabel` and `ylabel` are the names and units of the dose and of the outcome.

        A curve is quoted at round doses within about the central 95% of the data, unless its
        doses were chosen with `at`. Whole doses stay whole, by linear interpolation if necessary.
        """
        return markup.markdown(tables_of(shown_as(self, per, xlabel=xlabel, ylabel=ylabel)))

    def to_latex(
        self, *, per: float | None = None, xlabel: str | None = None, ylabel: str | None = None
    ) -> str:
        r"""The same tables in LaTeX. They need the package booktabs.

        Wide tables get smaller type. Greek letters, accents, subscripts and signs such as ≤ become
        commands. Text that pdfLaTeX has no font for, such as Cyrillic or Chinese, is printed as its
        code points, with a warning. If your document can set it, put `\newcommand{\keepscripts}{}`
        in the preamble.
        """
        return markup.latex(tables_of(shown_as(self, per, xlabel=xlabel, ylabel=ylabel)))

    def to_dict(self) -> dict[str, Any]:
        """The result and its provenance, ready for JSON. An infinite limit is text: "Infinity"."""
        return document(plain(self), self.provenance)

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return markup.fragment(self._blocks(), self._picture())

    def _blocks(self) -> list[Block]:
        """The summary."""
        raise NotImplementedError

    def _rows(self) -> export.Rows:
        """The frame's content."""
        raise NotImplementedError

    def _tables(self) -> list[Captioned]:
        """Those of the summary. A result that is told in sentences makes its own."""
        return markup.tables_in(self._blocks(), design.footnote(self.provenance.data))

    def _picture(self) -> Draw | None:
        """What draws the plot that a notebook shows, if it shows any."""
        return None

    def _scales(self) -> bool:
        """Whether `per` applies. Otherwise the result keeps its numbers, and its words for them."""
        return True

    def _scaled(self, per: float) -> dict[str, Any]:
        """The fields that change when the outcome is multiplied by `per`."""
        amounts = {name: getattr(self, name) for name in self._AMOUNTS}
        return {name: per * value for name, value in amounts.items() if value is not None}


def shown_per(result: R, per: float | None) -> R:
    """The result as it is shown for a rate or a risk per `per`. It is never saved."""
    if per is None:
        return result
    data = words.measured_per(result.provenance.data, per)
    if not result._scales():
        return result
    provenance = attrs.evolve(result.provenance, data=data)
    return attrs.evolve(result, provenance=provenance, **result._scaled(per))  # type: ignore[misc]


def shown_as(
    result: R, per: float | None = None, *, xlabel: str | None = None, ylabel: str | None = None
) -> R:
    """The same, and with the user's names for the dose and the outcome in all its parts."""
    canvas.check_journal_options(None, xlabel=xlabel, ylabel=ylabel)

    def renamed(value: Any) -> Any:
        if isinstance(value, Provenance):
            return attrs.evolve(value, data=words.with_labels(value.data, xlabel, ylabel))
        if type(value) is tuple:
            return tuple(map(renamed, value))
        if type(value) is dict:
            return {key: renamed(x) for key, x in value.items()}
        if attrs.has(type(value)):
            fields = [x for x in attrs.fields(type(value)) if x.init]
            return attrs.evolve(value, **{x.alias: renamed(getattr(value, x.name)) for x in fields})
        return value

    return shown_per(renamed(result) if xlabel or ylabel else result, per)


def rows_of(result: Result) -> export.Rows:
    """A result's rows, for a table that holds those of several."""
    return result._rows()


def tables_of(result: Result) -> list[Captioned]:
    """A result's tables for a paper."""
    return result._tables()
