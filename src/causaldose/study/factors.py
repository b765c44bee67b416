"""A study's factors: lists of levels, each of which takes the place of {name} in turn."""

import itertools
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from causaldose.errors import OptionError
from causaldose.study.columns import COLUMNS

Factors = dict[str, list[Any]]
Levels = dict[str, Any]  # one level of each of some factors, by the factor's name

_NAME = "[a-z][a-z0-9_]*"
_PLACE = re.compile(rf"\{{({_NAME})\}}")


def checked_levels(name: object, levels: list[Any]) -> list[Any]:
    """A factor's levels, as the plain values that a study's folder can record."""
    if not isinstance(name, str) or not re.fullmatch(_NAME, name):
        raise OptionError(f"Name a factor in lower case, as in effect_size, and not {name!r}.")
    if name in COLUMNS:
        raise OptionError(
            f"A factor becomes a column, and a study's tables already have {name!r}. Give it "
            "another name, which need not be that of the argument."
        )
    levels = [x.item() if isinstance(x, np.generic) else x for x in levels]
    try:
        return list(json.loads(json.dumps(levels, allow_nan=False)))
    except (TypeError, ValueError):
        raise OptionError(
            f"The levels of {name} must be finite numbers, text, true, false or lists of these. "
            "To cross objects, give each a name with causaldose.register."
        ) from None


def crossed(template: Any, factors: Factors) -> Iterator[tuple[Levels, Any]]:
    """The template, filled in with each combination of the factors that it names."""
    used = [name for name in factors if name in named(template)]
    for combination in itertools.product(*(factors[name] for name in used)):
        levels = dict(zip(used, combination, strict=True))
        yield levels, _filled(template, levels)


def key_of(label: str, levels: Levels) -> str:
    """What a scenario or method is called at these levels, in the store and in messages."""
    return ", ".join([label, *(f"{name} = {levels[name]}" for name in sorted(levels))])


def agree(first: Levels, second: Levels) -> bool:
    """Whether the factors that both have are at the same levels."""
    return all(second.get(name, level) == level for name, level in first.items())


def named(template: Any) -> list[str]:
    """The names in braces, in a text or in any that a table or list holds."""
    if isinstance(template, Mapping):
        template = list(template.values())
    if isinstance(template, list | tuple):
        return [name for item in template for name in named(item)]
    return _PLACE.findall(template) if isinstance(template, str) else []


def _filled(template: Any, levels: Levels) -> Any:
    """A text that is only "{name}" becomes the level itself, which may be a number or a list."""
    if not levels.keys() & named(template):
        return template
    if isinstance(template, Mapping):
        return {key: _filled(value, levels) for key, value in template.items()}
    if isinstance(template, list | tuple):
        return [_filled(item, levels) for item in template]
    if whole := _PLACE.fullmatch(template):
        return levels[whole[1]]
    return _PLACE.sub(lambda place: str(levels.get(place[1], place[0])), template)
