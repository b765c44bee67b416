"""The record that every result carries of how it came about."""

import functools
import platform
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import attrs

from causaldose.core.component import Component
from causaldose.core.errors import Issued, Subject, Topic
from causaldose.core.sample import DataRecord

_PACKAGES = (
    "causaldose",
    "numpy",
    "scipy",
    "scikit-learn",
    "lightgbm",
    "cvxpy",
    "clarabel",
    "pandas",
)


@functools.cache
def _versions() -> tuple[tuple[str, str], ...]:
    from importlib import metadata

    installed = ((name, next(iter(metadata.distributions(name=name)), None)) for name in _PACKAGES)
    found = ((name, package.version) for name, package in installed if package is not None)
    return ("python", platform.python_version()), *found


@attrs.frozen(kw_only=True)
class Provenance:
    """Everything behind a result.

    Attributes
    ----------
    data
        The columns used, and the rows left out with the reasons.
    settings
        Every option, with defaults filled in and components by name.
    objects
        The arguments that were Python objects, which `settings` and `data` can only label.
    distributions
        The version of each installed package that supplied a component.
    versions
        Those of Python and of the numerical libraries.
    warnings
        What was warned of along the way.
    warning_topics
        For each warning, its `kind`, which is the name of its class, and its `subject`:
        "analysis", "curve" or "subgroups".
    """

    data: DataRecord
    settings: dict[str, Any] = attrs.field(factory=dict)
    objects: tuple[str, ...] = ()
    distributions: dict[str, str | None] = attrs.field(factory=dict)
    versions: dict[str, str] = attrs.field(factory=lambda: dict(_versions()))
    warnings: tuple[str, ...] = ()
    warning_topics: tuple[Topic, ...] = ()

    def __attrs_post_init__(self) -> None:
        if len(self.warning_topics) != len(self.warnings):
            object.__setattr__(self, "warning_topics", tuple(map(_topic, self.warnings)))
        object.__setattr__(self, "warnings", tuple(map(str, self.warnings)))

    def warnings_about(self, subject: Subject) -> list[str]:
        """The warnings that have this subject."""
        pairs = zip(self.warnings, self.warning_topics, strict=True)
        return [text for text, topic in pairs if topic.subject == subject]


def _topic(text: str) -> Topic:
    """Releases 0.1.0 and 0.2.0 saved only the text, so their own wording has to tell."""
    if isinstance(text, Issued):
        return text.topic
    kind = "OverlapWarning" if "Poor overlap: " in text else "CausalDoseWarning"
    if text.startswith("In the subgroup "):
        return Topic(kind, "subgroups")
    return Topic(kind, "curve" if "The curve then rests on extrapolation" in text else "analysis")


def extended(
    base: Provenance,
    components: Iterable[Component[Any]],
    settings: dict[str, Any],
    *,
    objects: Iterable[str],
    warnings: Iterable[str],
) -> Provenance:
    """`base`, and one more step of the analysis."""
    components = list(components)
    step = Provenance(
        data=base.data,
        settings={**{key: c.label for c in components if (key := _key(c.kind))}, **settings},
        objects=tuple(objects),
        distributions={
            part.distribution: part.version
            for component in components
            for part in component.with_parts()
            if part.distribution
        },
        warnings=tuple(warnings),
    )
    return merged([base, step])


def _key(kind: str) -> str | None:
    """The setting that names a component. Adjustments and estimands are listed on their own."""
    renamed = {"test": "test_method", "band": "band_method", "adjustment": None, "estimand": None}
    return renamed.get(kind, kind.replace("-", "_"))


def merged(records: list[Provenance]) -> Provenance:
    """The provenance of several results of one fit, taken together."""
    topics = {
        text: topic
        for record in records
        for text, topic in zip(record.warnings, record.warning_topics, strict=True)
    }
    return attrs.evolve(
        records[0],
        settings={k: v for record in records for k, v in record.settings.items()},
        objects=tuple(dict.fromkeys(name for record in records for name in record.objects)),
        distributions={k: v for record in records for k, v in record.distributions.items()},
        warnings=tuple(topics),
        warning_topics=tuple(topics.values()),
    )


def follows(later: Provenance, earlier: Provenance) -> bool:
    """Whether `later` has the data and all the settings of `earlier`."""
    return later.data == earlier.data and later.settings == later.settings | earlier.settings


def objects_among(**arguments: object) -> list[str]:
    """The names of the arguments that text and numbers cannot spell."""

    def spelled(value: object) -> bool:
        return value is None or isinstance(value, str | Integral)

    return [name for name, value in arguments.items() if not spelled(value)]
