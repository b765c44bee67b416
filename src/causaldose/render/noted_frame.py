"""A frame that shows notes below itself. Importing this module imports pandas."""

from typing import Any, ClassVar

import pandas as pd

from causaldose.errors import OptionError
from causaldose.render import markup
from causaldose.render.blocks import Block, as_text
from causaldose.render.latex import for_latex
from causaldose.render.result import Result


class NotedFrame(pd.DataFrame):  # type: ignore[misc]
    """Shows `attrs["rows"]` and `attrs["notes"]`. Frames derived from it are plain ones."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{as_text([self._notes()])}"

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return None if table is None else f"{table}{markup.fragment([self._notes()])}"

    def to_latex(self, *args: Any, **options: Any) -> Any:
        """As in pandas, whose own escaping leaves characters at which pdfLaTeX stops."""
        if not options.pop("escape", True):
            return super().to_latex(*args, **options)
        if options.get("columns") is not None:
            options["columns"] = [_escaped(name) for name in options["columns"]]
        if isinstance(options.get("formatters"), dict):
            options["formatters"] = {_escaped(k): x for k, x in options["formatters"].items()}
        escaped = self.map(_escaped).rename(index=_escaped, columns=_escaped)
        return escaped.to_latex(*args, escape=False, **options)

    def _notes(self) -> Block:
        lines = [self.attrs.get("event"), self.attrs.get("rows"), *self.attrs.get("notes", ())]
        return Block("Notes", [line for line in lines if line])


class PaperFrame(NotedFrame):
    """A result's frame, with its table for a paper.

    Given any option but `per`, or once it is changed, it is set by pandas.
    """

    _metadata: ClassVar[list[str]] = ["_source"]
    _source: tuple[Result, float | None]

    def set_source(self, result: Result, per: float | None) -> None:
        """Keep the result that the frame stands for, and the `per` that it is shown in."""
        self._source = result, per

    def to_markdown(self, *args: Any, per: float | None = None, **options: Any) -> Any:
        """The table, rounded, with its caption and notes, and with users' text escaped."""
        result, own = self._source
        if self._is_for_pandas(per, bool(args or options)):
            return super().to_markdown(*args, **options)
        return result.to_markdown(per=own if per is None else per)

    def to_latex(self, *args: Any, per: float | None = None, **options: Any) -> Any:
        """The same table in LaTeX. It needs the package booktabs."""
        result, own = self._source
        if self._is_for_pandas(per, bool(args or options)):
            return super().to_latex(*args, **options)
        return result.to_latex(per=own if per is None else per)

    def _is_for_pandas(self, per: float | None, has_options: bool) -> bool:
        result, own = self._source
        for_pandas = has_options or not self.equals(result.to_frame(per=own))
        if for_pandas and per is not None:
            raise OptionError("pandas cannot rescale this table. Give per= to by_dose() instead.")
        return for_pandas


def _escaped(cell: object) -> object:
    return for_latex(cell) if isinstance(cell, str) else cell
