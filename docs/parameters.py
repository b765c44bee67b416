"""An extension of mkdocstrings, which shows parameters that share a description as one entry.

A docstring may list "weights, cluster, strata" together. The parser repeats their text for each.
"""

import itertools
from typing import Any

import griffe


class Together(griffe.Extension):
    def on_function(self, *, func: griffe.Function, **_: Any) -> None:
        for section in func.docstring.parsed if func.docstring else ():
            if isinstance(section, griffe.DocstringSectionParameters):
                groups = itertools.groupby(section.value, lambda each: each.description)
                section.value = [_joined(list(group)) for _, group in groups]


def _joined(group: list[griffe.DocstringParameter]) -> griffe.DocstringParameter:
    if len(group) == 1:
        return group[0]
    names = ", ".join(each.name for each in group)
    return griffe.DocstringParameter(names, description=group[0].description)
