"""The record of a study's design, and of what is true in each of its scenarios."""

import json
import math
import warnings
from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from causaldose.core.inquiry import checked_target
from causaldose.core.sample import Sample
from causaldose.data.prepare import prepare
from causaldose.data.roles import Roles
from causaldose.errors import CausalDoseError, DataError, OptionError
from causaldose.numerics.arrays import Floats, quantile
from causaldose.numerics.seeds import stream
from causaldose.study import truth
from causaldose.study.identity import identify
from causaldose.study.plan import Case, Schedule
from causaldose.study.spec import Method, within

STORE_VERSION = 1
_MEASURES_VERSION = 3  # raise it with what a replicate records, so that no folder mixes two kinds

Manifest = dict[str, Any]

_PILOT_ROWS = 10_000  # enough to place the quantiles at the ends of the dose axis
_TRUTH_ROWS, _TRUTH_CELLS = 200_000, 10_000_000  # the second is for many covariates
_AXIS_POINTS, _AXIS_TAIL = 41, 0.005  # few replicates reach further into the tails
_CHANGES_SHOWN = 8
_TRIAL = "trial draw"  # the key of a fingerprint of the scenario's data


def make_manifest(plan: Schedule) -> Manifest:
    """Describe the plan. Trial draws check each scenario and fix its dose axis."""
    study = plan.study
    designs = {label: _design(case) for label, case in plan.cases.items()}
    facts: dict[str, dict[str, Any]] = {}
    for label, case in plan.cases.items():
        draws = partial(_pilots, case, max(study.sample_sizes), study.seed)
        pilots = draws(_PILOT_ROWS)
        dose = np.concatenate([pilot.dose for pilot in pilots])
        weights = np.concatenate([pilot.weights for pilot in pilots])
        # This catches a scenario whose code changed while its version did not.
        probes = (pilots[0].outcome, pilots[0].dose, truth.curve(case.scenario, dose))
        designs[label][_TRIAL] = " ".join(f"{np.abs(x).mean():.6g}" for x in probes)
        rows = min(_TRUTH_ROWS, _TRUTH_CELLS // (1 + pilots[0].covariates.shape[1]))
        population = partial(draws, rows)
        facts[label], estimands = {}, {}
        for arm in case.arms:
            with within(f"Method {arm.label!r} on scenario {label!r}"):
                _check_categorical(arm, pilots[0])
                kept = truth.analyzed(dose, arm.fit)
                own = _facts(case, arm, dose[kept], weights[kept], pilots[0])
                if (asked := arm.estimate) is not None:
                    # The true values are slow to find, so methods share them where they can.
                    key = identify([asked | {"level": None}, arm.fit.get("exposure_range")])
                    if key not in estimands:
                        estimands[key] = truth.true_values(
                            case.scenario, arm, pilots[0], population
                        )
                    words = {"estimand": asked["estimand"].label, "level": asked["level"]}
                    own["estimate"] = words | estimands[key]
                facts[label][arm.label] = own
    return {
        "format_version": STORE_VERSION,
        "title": study.title,
        "replicates": study.replicates,
        # These say how to show the results, so they may change between runs.
        "factors": study.factors,
        "scenarios": {k: {"scenario": x.name} | x.levels for k, x in study.scenarios.items()},
        "methods": {x.label: {"method": x.name} | x.levels for x in study.methods},
        "baseline": study.baseline,
        "figure": study.figure,
        "design": {
            "seed": study.seed,
            "alpha": study.alpha,
            "sample_sizes": sorted(study.sample_sizes),
            "scenarios": designs,
            "distributions": plan.distributions(),
            "measures": _MEASURES_VERSION,
        },
        "facts": facts,
    }


def scenario_factors(manifest: Manifest) -> set[str]:
    """The factors that change the data. In a figure they make panels, and the others lines."""
    return {name for labels in manifest.get("scenarios", {}).values() for name in labels}


def changes(old: Manifest, new: Manifest, stored: Collection[str]) -> str:
    """What differs between two designs, a line for each, or "" if nothing does.

    Only the methods with `stored` replicates count. Others may come and go, with their packages.
    """
    packages = old["design"]["distributions"].keys() & new["design"]["distributions"].keys()
    before, after = (_flatten(manifest["design"], stored, packages) for manifest in (old, new))
    found: dict[str, list[str]] = {}
    # A changed trial draw comes last, and is news only if nothing else explains it.
    for key in sorted(before | after, key=lambda key: key[-1] == _TRIAL):
        scenario, *rest = key
        was, now = before.get(key), after.get(key)
        parents = (key[:k] for k in range(2, len(key)))
        whole_is_new = any((parent in before) != (parent in after) for parent in parents)
        if was == now or whole_is_new or (key[-1] == _TRIAL and found):
            continue
        if was is None or now is None:
            change = "was added" if was is None else "was removed"
            change += f" ({was or now})" if was or now else ""
        else:
            change = f"was {was} and is now {now}"
        found.setdefault(f"{', '.join(rest)} {change}", []).append(scenario)
    lines = [
        f"  {text}" + (f" (in {', '.join(map(repr, where))})" if any(where) else "")
        for text, where in found.items()
    ]
    if len(lines) > _CHANGES_SHOWN:
        lines[_CHANGES_SHOWN:] = [f"  and {len(lines) - _CHANGES_SHOWN} more"]
    return "\n".join(lines)


def _flatten(
    design: dict[str, Any], methods: Collection[str], packages: Collection[str]
) -> dict[tuple[str, ...], str]:
    """Each setting under (scenario, names...). A part that holds others has an empty value."""
    flat: dict[tuple[str, ...], str] = {
        ("", key): json.dumps(design[key]) for key in ("seed", "alpha", "sample_sizes")
    }
    for name in sorted(packages):
        flat["", f"the version of {name}"] = str(design["distributions"][name])
    flat["", "the version of the measures"] = str(design.get("measures", 1))
    for label, case in design["scenarios"].items():
        part = ("", f"scenario {label!r}")
        flat[part] = ""
        flat |= {(*part, key): value for key, value in case.items() if key != "methods"}
        for method, settings in case["methods"].items():
            if method not in methods:
                continue
            flat[label, f"method {method!r}"] = ""
            flat |= {(label, f"method {method!r}", key): value for key, value in settings.items()}
    return flat


def _design(case: Case) -> dict[str, Any]:
    """The scenario and every option of its methods, as text that can be compared."""
    methods = {}
    for arm in case.arms:
        settings = methods[arm.label] = {"ignore": identify(arm.ignore)}
        for call, options in arm.calls.items():
            settings |= {f"{call}.{key}": identify(value) for key, value in options.items()}
    return {"definition": identify(case.scenario), "seed key": case.seed_key, "methods": methods}


def _pilots(case: Case, n: int, seed: int, rows: int) -> list[Sample]:
    """A scenario that fails only now and then may run, and its failures are then counted."""
    pilots, failures = [], []
    with warnings.catch_warnings(action="ignore"):
        for k in range(math.ceil(rows / n)):
            try:
                pilots.append(truth.draw(case.scenario, n, stream(seed, "pilot", case.seed_key, k)))
            except CausalDoseError as error:
                failures.append(error)
    if not pilots:
        raise failures[0]
    return pilots


def _check_categorical(arm: Method, pilot: Sample) -> None:
    """Refuse a `categorical` that every replicate's fit would refuse."""
    columns = arm.fit.get("categorical")
    if columns is None:
        return
    roles = Roles(
        outcome=pilot.outcome, exposure=pilot.dose, covariates=pilot.covariates, categorical=columns
    )
    try:
        with warnings.catch_warnings(action="ignore"):
            prepare(None, roles)
    except DataError as error:
        raise OptionError(str(error)) from None


def _facts(case: Case, arm: Method, dose: Floats, weights: Floats, pilot: Sample) -> dict[str, Any]:
    """Whether the method's null is true, and its band's dose axis with the truth on it."""
    levels = np.unique(dose)
    if len(levels) < 2:
        raise OptionError("The doses do not vary. Check the scenario and any exposure_range.")
    facts: dict[str, Any] = {"null_true": None, "band": None}
    if arm.test is not None:
        facts["null_true"] = truth.null_holds(case.scenario, arm.test["null"], levels, pilot)
    if (band := arm.band) is not None:
        span = band.get("span") or 1.0
        if band.get("reference") == "median":
            band = band | {"reference": float(quantile(dose, 0.5, weights))}
        target = checked_target(
            band["target"], band.get("at"), band.get("reference"), dose, span=span
        )
        axis = np.unique(target.doses)
        if band.get("at") is None and len(axis) > _AXIS_POINTS:
            tail = max(_AXIS_TAIL, (1 - span) / 2)
            low, high = np.quantile(dose, [tail, 1 - tail])
            axis = np.linspace(low, high, _AXIS_POINTS)
        facts["band"] = {
            "target": target.name,
            "reference": target.reference,
            "level": band["level"],
            "dose": axis.tolist(),
            "truth": truth.target_values(case.scenario, band, axis, dose, weights).tolist(),
        }
    return facts
