"""The record that every result carries of how it came about."""

import functools
import platform
from collections.abc import Iterable
from numbers import Integral
from typing import Any

import attrs

from causaldose.core.component import Component, Trait, claim, is_sentence
from causaldose.core.sample import DataRecord
from causaldose.errors import RecordedWarning, Subject, Topic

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
class Description:
    """What a component that ran said of itself, kept so that a saved result needs no plugin.

    `text` is its phrase or sentence, or None if it has none. `notes` are the sentences of the
    components that it holds. `step` is "test" or "band" if it served one of those.
    `declares` has its traits, and `parts` the labels of the components that it holds. `guarantees`
    and `departures` are its own and theirs. `members` are the learners that an ensemble may weight.
    """

    kind: str
    label: str
    step: str = ""
    text: str | None = None
    notes: tuple[str, ...] = ()
    references: tuple[str, ...] = ()
    declares: tuple[str, ...] = ()
    parts: tuple[str, ...] = ()
    guarantees: tuple[str, ...] = ()
    departures: tuple[str, ...] = ()
    members: tuple["Description", ...] = ()

    @classmethod
    def of(cls, component: Component[Any], step: str = "") -> "Description":
        """From its `methods_text`, and those of its parts."""
        whole = list(component.with_parts())
        own, *parts = (part.methods_text for part in whole)
        return cls(
            kind=component.kind,
            label=component.label,
            step=step,
            text=own[0] if own else None,
            notes=tuple(dict.fromkeys(x[0] for x in parts if x and is_sentence(x[0]))),
            references=tuple(dict.fromkeys(work for x in (own, *parts) for work in x[1:])),
            declares=component.declares,
            parts=tuple(x.label for x in whole[1:]),
            guarantees=tuple(filter(None, (claim(x, "guarantee") for x in whole))),
            departures=tuple(filter(None, (claim(x, "departure") for x in whole))),
            members=tuple(map(cls.of, getattr(component.value, "methods_members", ()))),
        )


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
    descriptions
        Each component's `methods_text`, and what it declares.
    """

    data: DataRecord
    settings: dict[str, Any] = attrs.field(factory=dict)
    objects: tuple[str, ...] = ()
    distributions: dict[str, str | None] = attrs.field(factory=dict)
    versions: dict[str, str] = attrs.field(factory=lambda: dict(_versions()))
    warnings: tuple[str, ...] = ()
    warning_topics: tuple[Topic, ...] = ()
    descriptions: tuple[Description, ...] = ()

    def __attrs_post_init__(self) -> None:
        if len(self.warning_topics) != len(self.warnings):
            object.__setattr__(self, "warning_topics", tuple(map(_topic, self.warnings)))
        object.__setattr__(self, "warnings", tuple(map(str, self.warnings)))

    def warnings_about(self, subject: Subject) -> list[str]:
        """The warnings that have this subject."""
        pairs = zip(self.warnings, self.warning_topics, strict=True)
        return [text for text, topic in pairs if topic.subject == subject]


def _topic(text: str) -> Topic:
    return text.topic if isinstance(text, RecordedWarning) else Topic()


def described(provenance: Provenance, kind: str) -> list[Description]:
    """The components of a kind that ran, in order."""
    return [x for x in provenance.descriptions if x.kind == kind]


def declares(provenance: Provenance, kind: str, trait: Trait, label: str | None = None) -> bool:
    """Whether the first component of a kind that ran, or the one with this label, has a trait."""
    found = [x for x in described(provenance, kind) if label in (None, x.label)]
    return bool(found) and trait in found[0].declares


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
    served = next((c.kind for c in components if c.kind in ("test", "band")), "")
    step = Provenance(
        data=base.data,
        settings={**{key: c.label for c in components if (key := setting_of(c.kind))}, **settings},
        objects=tuple(objects),
        distributions={
            part.distribution: part.version
            for component in components
            for part in component.with_parts()
            if part.distribution
        },
        warnings=tuple(warnings),
        descriptions=tuple(Description.of(component, served) for component in components),
    )
    return merged([base, step])


def setting_of(kind: str) -> str | None:
    """The setting that names a component. The kinds that come in lists have none."""
    if kind in ("adjustment", "estimand", "section"):
        return None
    return {"test": "test_method", "band": "band_method"}.get(kind, kind.replace("-", "_"))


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
        descriptions=tuple(dict.fromkeys(x for record in records for x in record.descriptions)),
    )


def follows(later: Provenance, earlier: Provenance) -> bool:
    """Whether `later` has the data and all the settings of `earlier`."""
    return later.data == earlier.data and later.settings == later.settings | earlier.settings


def objects_among(**arguments: object) -> list[str]:
    """The names of the arguments that text and numbers cannot spell."""

    def spelled(value: object) -> bool:
        return value is None or isinstance(value, str | Integral)

    return [name for name, value in arguments.items() if not spelled(value)]
