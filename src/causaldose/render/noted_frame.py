"""A frame that shows notes below itself. Importing this module imports pandas."""

from typing import Any, ClassVar, Self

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

    Given any option but `per`, `xlabel` or `ylabel`, or once it is changed, it is set by pandas.
    """

    _metadata: ClassVar[list[str]] = ["_source"]
    _source: tuple[Result, float | None]

    @classmethod
    def of(cls, result: Result, plain: pd.DataFrame, per: float | None, notes: list[str]) -> Self:
        """The result's `plain` frame, which is shown in `per`, with these notes."""
        frame = cls(plain)
        frame.attrs, frame._source = plain.attrs | {"notes": notes}, (result, per)
        return frame

    def to_markdown(self, *args: Any, **options: Any) -> Any:
        """The table, rounded, with its caption and notes, and with users' text escaped."""
        own = self._own_options(args, options)
        if own is None:
            return super().to_markdown(*args, **options)
        return self._source[0].to_markdown(**own)

    def to_latex(self, *args: Any, **options: Any) -> Any:
        """The same table in LaTeX. It needs the package booktabs."""
        own = self._own_options(args, options)
        if own is None:
            return super().to_latex(*args, **options)
        return self._source[0].to_latex(**own)

    def _own_options(self, args: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any] | None:
        """Take the result's options out of `options`. Return None if the table is for pandas."""
        result, per = self._source
        own = {k: x for k in ("per", "xlabel", "ylabel") if (x := options.pop(k, None)) is not None}
        if not args and not options and self.equals(result.to_frame(per=per)):
            return {"per": per} | own
        if own:
            raise OptionError(
                "pandas cannot rescale or relabel this table. Give per= to by_dose() instead, and "
                "rename the frame's columns."
            )
        return None


def source_of(frame: PaperFrame) -> Result:
    """The result that the frame stands for."""
    return frame._source[0]  # noqa: SLF001 (a public name would be permanent)


def _escaped(cell: object) -> object:
    return for_latex(cell) if isinstance(cell, str) else cell
