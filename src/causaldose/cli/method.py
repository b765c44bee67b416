"""The flags of a test, which `analyze` and `compare` share."""

from collections.abc import Iterable
from typing import Annotated

from causaldose.cli.source import flag
from causaldose.core.limits import MAX_RESAMPLES
from causaldose.core.options import check_choice, check_count
from causaldose.core.registry import resolve

NullFlag = Annotated[str, flag("flat|linear", "The curve to test; flat by default.")]
EstimatorFlag = Annotated[str | None, flag("NAME", "Such as one-step (default) or tmle.")]
BootstrapFlag = Annotated[str | None, flag("NAME", "Such as gaussian (default) or rademacher.")]
ResamplesFlag = Annotated[int | None, flag("N", "Bootstrap draws; 9,999 by default.")]
JsonFlag = Annotated[
    str | None, flag("PATH|-", "Write the result as JSON; - for standard output.", "--json")
]


def check_method(
    null: str,
    classes: Iterable[str | None],
    estimator: str | None,
    bootstrap: str | None,
    n_resamples: int | None,
) -> None:
    """Refuse a mistyped flag now, not after a long fit."""
    check_choice("--null", null, ("flat", "linear"))
    for name in classes:
        if name is not None:
            resolve("function-class", name)
    if estimator is not None:
        resolve("estimator", estimator)
    if bootstrap is not None:
        resolve("bootstrap", bootstrap)
    if n_resamples is not None:
        check_count("--n-resamples", n_resamples, 1, MAX_RESAMPLES)
