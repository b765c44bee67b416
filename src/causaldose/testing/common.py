"""How a check gives its verdict, and the checks and parts of checks that kinds share.

A check is a function of a component. Its name is public, and its docstring is shown as its rule.
The public functions of a kind's module are its checks, and run in the order of the file. The
plainest come first, since a fault that fails many checks is told under the first of them.
"""

import inspect
import pickle
import re
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager
from typing import Any, TypeVar

import attrs
import numpy as np
from numpy.typing import NDArray

from causaldose.api.entry import fit
from causaldose.api.estimate import estimate
from causaldose.api.fit import Fit
from causaldose.api.scenario_data import arguments_of, estimate_arguments, supplies
from causaldose.plugin import RATIO_GRID, Component, Nuisances, OptionError, Sample, Scores
from causaldose.questions.estimate import Estimate
from causaldose.testing import samples

T = TypeVar("T")
Check = Callable[[Component[Any]], None]

# Standard errors allowed to a Monte Carlo estimate. A right one strays further once in a million.
MARGIN = 5.0

_QUICK: dict[str, Any] = {
    "outcome_learner": "causaldose:glm",
    "exposure_learner": "causaldose:normal",
    "folds": 2,
    "grid": 10,
}
_ALONE: dict[str, Any] = {"n_jobs": 1, "progress": False, "rng": 0}


class Fault(Exception):
    """What is wrong with the component, and how to mend it."""


class NotApplicable(Exception):
    """Why the check has nothing to say about the component."""


def checks_in(module: str) -> list[Check]:
    """The public functions that the module of this name defines, in their order."""
    functions = filter(inspect.isfunction, vars(sys.modules[module]).values())
    return [x for x in functions if x.__module__ == module and not x.__name__.startswith("_")]


def require(holds: object, fault: str, remedy: str) -> None:
    """Fail unless `holds`."""
    if not holds:
        raise Fault(f"{fault} {remedy}")


def only_if(applies: object, otherwise: str) -> None:
    """Skip the check unless it `applies`."""
    if not applies:
        raise NotApplicable(otherwise)


@contextmanager
def unless_refused() -> Iterator[None]:
    """Skip the check if the component refuses the design, which is as sound as to heed it."""
    try:
        yield
    except OptionError as error:
        raise NotApplicable(f"It refuses them: {error}") from None


@contextmanager
def given(situation: str) -> Iterator[None]:
    """Say in which situation a failure came about."""
    try:
        yield
    except Exception as error:
        error.add_note(f"Given {situation}")
        raise


def given_no_ratio_grid(component: Component[Any]) -> AbstractContextManager[None]:
    """Name that situation, or skip the check if the component has declared its need of one."""
    only_if(RATIO_GRID not in getattr(component.value, "needs", ()), "It declares the need.")
    return given("no ratio grid, though it does not declare needs = {RATIO_GRID}")


def declares_needs_as_sets(component: Component[Any]) -> None:
    """`needs` and `offers`, where present, are sets of phrases."""
    for name in ("needs", "offers"):
        phrases = getattr(component.value, name, ())
        require(
            isinstance(phrases, set | frozenset | tuple | list)
            and all(isinstance(phrase, str) for phrase in phrases),
            f"Its {name} is {phrases!r}.",
            f'Write {name} = frozenset({{"a phrase"}}).',
        )


def pickles(component: Component[Any]) -> None:
    """The component can be sent to a worker process."""
    pickled(component.value, "It")


def runs_in_an_analysis(component: Component[Any]) -> None:
    """It serves a test with weights and clusters."""
    quick_test(component, samples.surveyed())


def runs_under_every_design(component: Component[Any]) -> None:
    """It works with clusters, strata, imputations and fixed effects, or refuses them."""
    only_if(not component.pretrained, "It was given its answer, for one table.")
    under_designs(lambda x: quick_test(component, x), samples.designs(samples.confounded()))


def pickled(value: T, subject: str) -> T:
    """`value` as a worker would receive it. Classes from a notebook travel by value."""
    from joblib import wrap_non_picklable_objects

    try:
        copy: T = pickle.loads(pickle.dumps(wrap_non_picklable_objects(value, keep_wrapper=False)))
    except Exception as error:
        raise Fault(
            f"{subject} cannot be pickled ({error}). Keep open files, locks and generators out of "
            "its attributes."
        ) from None
    return copy


def require_repeatable(run: Callable[[np.random.Generator], Sequence[Any]]) -> None:
    """`run` gives the same arrays for the same seed, whatever it did in between."""
    first, _, again = (
        [np.array(part) for part in run(np.random.default_rng(seed))] for seed in (1, 2, 1)
    )
    require(
        same(first, again),
        "Two runs with the same seed differ.",
        "Take all randomness from the rng that it is given, seed other libraries with "
        "rng.integers(2**31), and keep no state between calls.",
    )


def require_random(run: Callable[[np.random.Generator], Sequence[Any]]) -> None:
    """`run` is repeatable, and differs between seeds."""
    require_repeatable(run)
    require(
        not same(run(np.random.default_rng(1)), run(np.random.default_rng(2))),
        "Two seeds give the same draws.",
        "Draw from the rng that it is given, not from a seed of its own.",
    )


def require_same_scores(run: Callable[[], Scores], remedy: str) -> None:
    """`run`, which gets no seed, gives the same scores each time."""
    first, again = ([scores.estimate, scores.influence] for scores in (run(), run()))
    require(same(first, again), "Two runs on the same input differ.", remedy)


def require_filled(text: str, remedy: str) -> None:
    """Fail if `text`, as it will be shown, still has a "{name}" or a "{name:format}"."""
    unknown = sorted(set(re.findall(r"\{\w+(?::[^{}]*)?\}", text)))
    require(not unknown, f"Nothing fills in {', '.join(unknown)}.", remedy)


def same(left: Sequence[Any], right: Sequence[Any]) -> bool:
    """Whether two lists of arrays are equal to the last bit."""
    return len(left) == len(right) and all(map(np.array_equal, left, right))


@contextmanager
def unchanged(*arrays: NDArray[Any]) -> Iterator[None]:
    """Fail if the block alters any of `arrays`."""
    before = [array.copy() for array in arrays]
    yield
    require(
        same(before, arrays),
        "It changed an array that it was given.",
        "Other components read the same array: change a copy.",
    )


def arrays_of(sample: Sample) -> list[NDArray[Any]]:
    """Every array of a sample."""
    return [sample.outcome, sample.dose, sample.covariates, sample.weights, sample.units]


def all_arrays(nuisances: Nuisances) -> list[NDArray[Any]]:
    """Every array of the nuisances and their sample."""
    own = [nuisances.outcome_grid, nuisances.ratio, nuisances.ratio_grid, nuisances.pseudo_outcome]
    return [*(array for array in own if array is not None), *arrays_of(nuisances.sample)]


def quick_fit(sample: Sample, **options: Any) -> Fit:
    """Fit through the public entry point, with cheap learners unless `options` name others."""
    return fit(**arguments_of(sample) | _QUICK | options | _ALONE)


def quick_estimate(sample: Sample, estimand: Component[Any], **options: Any) -> Estimate:
    """The same for an estimand, by `estimate` if it has columns of its own."""
    if not supplies(sample, estimand):
        return quick_fit(sample, **options).estimate(estimand)
    arguments = estimate_arguments(sample, estimand) | _QUICK | options | _ALONE
    return estimate(estimand=estimand, **arguments)


def quick_test(component: Component[Any], sample: Sample) -> None:
    """Fit and test, with the component as the option of its kind."""
    option: dict[str, Any] = {component.kind.replace("-", "_"): component}
    if component.kind == "adjustment":
        option = {"adjustments": ["causaldose:truncate", component]}
    if component.kind in ("function-class", "estimator", "bootstrap"):
        quick_fit(sample).test(n_resamples=99, **option)
    else:
        quick_fit(sample, **option).test(n_resamples=99)


def under_designs(
    run: Callable[[Sample], object], designs: Mapping[str, Sample], *, by_name: bool = False
) -> None:
    """Run on each sample. An `OptionError` is a refusal; `by_name`, it must name the design."""
    ran = False
    for situation, sample in designs.items():
        with given(situation):
            try:
                run(sample)
                ran = True
            except OptionError as error:
                require(
                    not by_name or any(design in str(error).lower() for design in sample.designs),
                    f"It is refused, but not by the design's name: {error}",
                    "If the design is the cause, put its name in the set `refuses`.",
                )
    only_if(ran, "It refuses them all.")


def under_every_design(ask: Callable[[Fit], object], sample: Sample) -> None:
    """Ask of a fit under each design."""
    under_designs(lambda x: ask(quick_fit(x, missing="adjust")), every_design(sample), by_name=True)


def every_design(sample: Sample) -> dict[str, Sample]:
    """The same rows under each design, with missing outcomes and person-time among them."""
    seen = np.arange(len(sample)) % 5 > 0
    designs = samples.designs(sample) | {"missing outcomes": attrs.evolve(sample, observed=seen)}
    if sample.outcome.min() >= 0:
        time = np.resize([0.5, 1.5], len(sample))
        designs["person-time"] = attrs.evolve(sample, family="poisson", weights=time)
    return designs
