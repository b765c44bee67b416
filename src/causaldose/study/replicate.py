"""One replicate: draw the data, run every method on them, and score each against the truth."""

import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import attrs
import numpy as np

from causaldose.api.entry import fit
from causaldose.api.estimate import estimate
from causaldose.api.fit import Fit, state_of
from causaldose.api.scenario_data import arguments_of, estimate_arguments, supplies
from causaldose.core.sample import Sample
from causaldose.core.targets import RATIOS
from causaldose.data.roles import estimand_roles
from causaldose.errors import CausalDoseError, CausalDoseWarning, EmptyBandError, OptionError
from causaldose.numerics.arrays import Floats
from causaldose.numerics.seeds import as_seed, stream
from causaldose.numerics.threads import one_thread
from causaldose.questions.band.result import Band
from causaldose.questions.estimate import Estimate
from causaldose.study.plan import Case, Schedule
from causaldose.study.spec import Method, Options
from causaldose.study.store import Record, Task, pack
from causaldose.study.truth import analyzed, draw, target_values

T = TypeVar("T")

# These speak of the process and not of the replicate, so they would differ between workers.
_UNRELATED = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)

_CENTRAL = 0.95  # the share of the doses over which `central_width` is averaged
_ROUNDING = 1e-9


def run_replicates(plan: Schedule, facts: dict[str, Any], tasks: list[Task]) -> list[Record]:
    """Each task's record. A method that fails says so in it."""
    with one_thread():
        return [_replicate(plan, facts[task.scenario], task) for task in tasks]


@attrs.frozen
class _Step:
    """The value or the error of one call, with its warnings and its processor time."""

    value: Any
    error: Exception | None
    warnings: list[warnings.WarningMessage]
    seconds: float

    @property
    def cautioned(self) -> bool:
        """Whether causaldose itself warned."""
        return any(issubclass(x.category, CausalDoseWarning) for x in self.warnings)


def _replicate(plan: Schedule, facts: dict[str, Any], task: Task) -> Record:
    case = plan.cases[task.scenario]
    labels = (case.seed_key, task.n, task.replicate)
    seed = as_seed(stream(plan.study.seed, "analysis", *labels))
    rng = partial(stream, plan.study.seed, "data", *labels)
    data = _settled(_observe, lambda: draw(case.scenario, task.n, rng()))
    fits: dict[str, _Step] = {}
    methods = {}
    for arm in case.arms:
        if arm.label not in task.methods:
            continue
        steps, sample, known = {}, data.value, facts[arm.label]
        if data.error is None and _skips_the_fit(arm, sample):
            steps["estimate"] = _settled(_observe, _estimate_alone, sample, arm, seed, known)
        if data.error is None and (arm.test is not None or arm.band is not None or not steps):
            if arm.fit_key not in fits:
                fits[arm.fit_key] = _settled(_observe, _fit, sample, arm, seed)
            rest = attrs.evolve(arm, estimate=None) if steps else arm
            steps = _settled(_ask, fits[arm.fit_key], rest, case, sample, known) | steps
        methods[arm.label] = _row(data, steps)
    return {**task._asdict(), "seed": seed, "methods": methods}


def _skips_the_fit(arm: Method, sample: Sample) -> bool:
    """Whether the method's estimand has columns of its own, or is all that the method asks."""
    if arm.estimate is None:
        return False
    if estimand_roles(arm.estimate["estimand"]):
        return supplies(sample, arm.estimate["estimand"])
    return arm.test is None and arm.band is None


def _ask(fitted: _Step, arm: Method, case: Case, sample: Sample, facts: Record) -> dict[str, _Step]:
    """The fit and, unless it failed, each of the method's questions."""
    steps = {"fit": fitted}
    if fitted.error is not None:
        return steps
    own = _unused(fitted.value)
    if arm.test is not None:
        steps["test"] = _observe(_test, own, arm.test)
    if arm.band is not None:
        steps["band"] = _observe(_band, own, arm, case, sample, facts["band"]["dose"])
    if (asked := arm.estimate) is not None:
        steps["estimate"] = _observe(lambda: _scored(own.estimate(**asked), facts))
    return steps


def _unused(fitted: Fit) -> Fit:
    """A copy that keeps what it goes on to fit, so no method's warnings depend on another's."""
    state = state_of(fitted)
    stores = tuple(attrs.evolve(x, cache=dict(x.cache)) for x in state.record.stores)
    return Fit(state.refitted(attrs.evolve(state.record, stores=stores)))


def _settled(call: Callable[..., T], *args: Any) -> T:
    """A call that imported a library is repeated, so that its time and warnings are its own."""
    imported = len(sys.modules)
    found = call(*args)
    return found if len(sys.modules) == imported else call(*args)


def _observe(call: Callable[..., Any], *args: Any) -> _Step:
    value, failure, start = None, None, time.process_time()
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            value = call(*args)
        except Exception as error:
            _stop_if_the_machine_failed(error)
            failure = error
    related = [x for x in caught if not issubclass(x.category, _UNRELATED)]
    return _Step(value, failure, related, time.process_time() - start)


def _stop_if_the_machine_failed(error: BaseException) -> None:
    """A missing library or a lack of memory says nothing of the method, so it is no result."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, ImportError | MemoryError):
            fix = "Run fewer jobs" if isinstance(cause, MemoryError) else "Install what is missing"
            raise CausalDoseError(
                f"A replicate could not run on its machine ({type(cause).__name__}: {error}). "
                f"{fix}, and run the study again to resume."
            ) from error
        cause = cause.__cause__


def _row(data: _Step, steps: dict[str, _Step]) -> Record:
    """One method's part of the record, from the draw and from its fit and questions."""
    row: Record = {}
    for name, step in steps.items():
        row[f"{name}_seconds"] = round(step.seconds, 5)
        if name != "fit" and step.error is None:
            row |= step.value
    fitted = steps["fit"].value if "fit" in steps else None
    if fitted is not None and (skipped := fitted.provenance.settings["adjustments_skipped"]):
        row["skipped"] = dict(skipped)
    if row.keys() & {"pvalue", "covered", "estimates"}:
        row["cautioned"] = any(step.cautioned for step in steps.values())
    if "pvalue" in row:  # one who only tests would never see the band's warning
        row["test_cautioned"] = steps["fit"].cautioned or steps["test"].cautioned
    steps = {"draw": data} | steps
    errors = [f"{k}: {type(x.error).__name__}: {x.error}" for k, x in steps.items() if x.error]
    if errors:
        row["errors"] = errors
    said = [f"{x.category.__name__}: {x.message}" for s in steps.values() for x in s.warnings]
    if said:
        row["warnings"] = list(dict.fromkeys(said))
    return row


def _fit(sample: Sample, arm: Method, seed: int) -> Fit:
    data = arguments_of(sample, arm.ignore)
    return fit(**data | arm.fit, n_jobs=1, progress=False, rng=seed)


def _test(fitted: Fit, options: Options) -> Record:
    test = fitted.test(**options)
    return {"pvalue": float(test.pvalue), "statistic": float(test.statistic), "member": test.member}


def _band(fitted: Fit, arm: Method, case: Case, sample: Sample, axis: list[float]) -> Record:
    """The band's measures, and its lines on the axis. One that it cannot give is left out."""
    options = arm.band or {}
    try:
        band = fitted.band(**options)
    except EmptyBandError:  # it holds no curve at all, so neither the true one nor a flat one
        return {"empty": True, "covered": False, "excludes_flat": True}
    kept = analyzed(sample.dose, arm.fit)
    asked = options | {"reference": band.reference}  # each replicate has a median of its own
    true = target_values(case.scenario, asked, band.dose, sample.dose[kept], sample.weights[kept])
    width = band.upper - band.lower
    # A contrast's band has no width at its reference.
    slack = _ROUNDING * float(width[np.isfinite(width)].max(initial=0))

    def holds(lower: Floats, upper: Floats, values: Floats | float) -> Floats:
        return np.asarray((lower - slack <= values) & (values <= upper + slack))

    # A flat curve may have any height, and the best one to try is the highest lower limit.
    flat = {"curve": band.lower.max(), **dict.fromkeys(RATIOS, 1.0)}.get(band.target, 0.0)
    lines = [_at(axis, band, line) for line in (band.lower, band.estimate, band.upper)]
    record: Record = {
        "empty": False,
        "covered": bool(holds(band.lower, band.upper, true).all()),
        "width": _stored(width.mean()),
        "median_width": _stored(np.median(width)),
        "roughness": band.roughness,
        "band": pack(np.array(lines)),
        "excludes_flat": not holds(band.lower, band.upper, flat).all(),
    }
    error = _at(axis, band, band.estimate - true)
    if np.isfinite(error).any():
        record |= {"error": pack(error), "rmse": float(np.sqrt(np.nanmean(error**2)))}
    free = band.dose != band.reference  # at the reference, every interval covers
    if band.pointwise_lower is not None and band.pointwise_upper is not None and free.any():
        held = holds(band.pointwise_lower, band.pointwise_upper, true)
        record["pointwise_coverage"] = float(held[free].mean())
    central = _at(_central(sample.dose[kept]), band, width).mean()
    if not np.isnan(central):
        record["central_width"] = _stored(central)
    return record


def _stored(width: float | np.floating[Any]) -> float | None:
    """JSON has no infinity, so None stands for it."""
    return None if np.isinf(width) else float(width)


def _estimate_alone(sample: Sample, arm: Method, seed: int, facts: Record) -> Record:
    asked = arm.estimate or {}
    data = estimate_arguments(sample, asked["estimand"], arm.ignore)
    return _scored(estimate(**data | arm.fit | asked, n_jobs=1, progress=False, rng=seed), facts)


def _scored(found: Estimate, facts: Record) -> Record:
    """Each number's estimate and limits, and whether they hold its true value."""
    true = facts["estimate"]["truth"]
    if np.size(found.estimate) != len(true):
        raise OptionError(
            f"The estimand gave {np.size(found.estimate)} numbers, and has {len(true)} true values."
        )
    names = ("estimate", "std_error", "lower", "upper", "simultaneous_lower", "simultaneous_upper")
    numbers = {name: np.atleast_1d(getattr(found, name)) for name in names}
    slack = _ROUNDING * np.abs(np.append(true, found.upper)).max()  # for an exact number
    record: Record = {"name": list(found.names)}
    for kind in ("", "simultaneous_"):
        lower, upper = numbers[f"{kind}lower"], numbers[f"{kind}upper"]
        record[f"{kind}covered"] = ((lower - slack <= true) & (true <= upper + slack)).tolist()
    return {"estimates": record | {name: values.tolist() for name, values in numbers.items()}}


def _central(observed: Floats) -> Floats:
    """The rows' doses that a band with span=0.95 reaches."""
    low = np.quantile(observed, (1 - _CENTRAL) / 2, method="lower")
    high = np.quantile(observed, (1 + _CENTRAL) / 2, method="higher")
    return observed[(low <= observed) & (observed <= high)]


def _at(doses: Floats | list[float], band: Band, line: Floats) -> Floats:
    """Interpolate a line that lies on the band's doses. It is NaN beyond them."""
    order, slack = np.argsort(band.dose), _ROUNDING * np.ptp(band.dose)
    at = np.asarray(doses)
    reached = (band.dose.min() - slack <= at) & (at <= band.dose.max() + slack)
    return np.where(reached, np.interp(at, band.dose[order], line[order]), np.nan)
