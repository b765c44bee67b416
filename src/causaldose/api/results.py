"""The results of tests, bands and effect sizes."""

from typing import Any

import attrs

from causaldose.core.sample import DataRecord
from causaldose.inference.band.engine import Envelope
from causaldose.inference.effect import Spread
from causaldose.inference.nulltest import Decision


@attrs.frozen(kw_only=True)
class Provenance:
    """Everything behind a result: data, settings, the components' suppliers, and warnings."""

    data: DataRecord
    settings: dict[str, Any]
    distributions: dict[str, str | None]
    warnings: tuple[str, ...]


@attrs.frozen(eq=False, kw_only=True)
class TestResult(Decision):
    """The outcome of a test."""

    __test__ = False  # not a pytest case

    null: str
    provenance: Provenance = attrs.field(repr=False)


@attrs.frozen(eq=False, kw_only=True)
class Band(Envelope):
    """A simultaneous confidence band."""

    target: str
    reference: float | None
    roughness_rule: str
    provenance: Provenance = attrs.field(repr=False)


@attrs.frozen(eq=False, kw_only=True)
class EffectSize(Spread):
    """The standard deviation of the curve, with its interval."""

    provenance: Provenance = attrs.field(repr=False)
