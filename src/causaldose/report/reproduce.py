"""The Python code that repeats an analysis."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from causaldose.api.provenance import Provenance

_ROLES = ("outcome", "exposure", "covariates", "categorical", "weights", "cluster")
_FIT = (
    "recipe",
    "outcome_learner",
    "exposure_learner",
    "folds",
    "repeats",
    "grid",
    "max_ratio",
    "exposure_range",
    "missing",
)
_ANALYZE = (
    "null",
    "level",
    "at",
    "target",
    "reference",
    "roughness",
    "function_class",
    "estimator",
    "bootstrap",
    "n_resamples",
)


def python_code(provenance: "Provenance") -> str:
    """Two calls with every setting spelled out. Objects and arrays appear as variables."""
    settings, objects = provenance.settings, provenance.objects

    def arguments(values: dict[str, Any]) -> list[str]:
        return [f"    {k}={k if k in objects else repr(v)}," for k, v in values.items()]

    roles = {name: getattr(provenance.data, name) for name in _ROLES}
    roles = {
        k: list(v) if isinstance(v, tuple) else v for k, v in roles.items() if v not in (None, ())
    }
    return "\n".join(
        [
            "import causaldose as cd",
            "",
            f"# Supply as before: {', '.join(objects)}.",
            "fit = cd.fit(",
            *["    data,"] * ("data" in objects),
            *arguments({**roles, **{k: settings[k] for k in _FIT}, "rng": settings["seed"]}),
            ")",
            "analysis = fit.analyze(",
            *arguments({**{k: settings[k] for k in _ANALYZE}, "rng": settings["resampling_seed"]}),
            ")",
        ]
    )
