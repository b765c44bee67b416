"""Test whether the effect of a binary treatment varies with a continuous modifier."""

from causaldose.plugin import hookimpl
from causaldose_cate.heterogeneity import cate_test
from causaldose_cate.scenario import BinaryTreatment

__all__ = ["BinaryTreatment", "cate_test"]

CAUSALDOSE_INTERFACE = 1


@hookimpl
def causaldose_scenarios() -> dict[str, type]:
    return {"binary-treatment": BinaryTreatment}
