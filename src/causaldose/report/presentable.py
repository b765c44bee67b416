"""What every result can do, given its sections."""

from typing import Any

from causaldose.report import html
from causaldose.report.blocks import Section, as_text
from causaldose.report.document import document, plain
from causaldose.results.provenance import Provenance


class Presentable:
    """A result that reads as text, shows in a notebook and turns into JSON."""

    __slots__ = ()
    provenance: Provenance

    def summary(self) -> str:
        """The findings, and what they assume, in plain words."""
        return as_text(self._sections())

    def to_dict(self) -> dict[str, Any]:
        """The result and its provenance, ready for JSON."""
        return document(plain(self), self.provenance)

    def _sections(self) -> list[Section]:
        raise NotImplementedError

    def __str__(self) -> str:
        return self.summary()

    def _repr_html_(self) -> str:
        return html.fragment(self._sections())
