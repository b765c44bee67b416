"""A frame that shows notes below itself. Importing this module imports pandas."""

import pandas as pd

from causaldose.report import html
from causaldose.report.blocks import Section, as_text


class NotedFrame(pd.DataFrame):  # type: ignore[misc]
    """Shows `attrs["rows"]` and `attrs["notes"]`. Frames derived from it are plain ones."""

    def __repr__(self) -> str:
        return f"{super().__repr__()}\n\n{as_text([self._notes()])}"

    def _repr_html_(self) -> str | None:
        table = super()._repr_html_()
        return None if table is None else f"{table}{html.fragment([self._notes()])}"

    def _notes(self) -> Section:
        lines = [self.attrs.get("event"), self.attrs.get("rows"), *self.attrs.get("notes", ())]
        return Section("Notes", [line for line in lines if line])
