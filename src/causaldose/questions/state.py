"""What a fit holds, and the steps that every question put to it shares."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Self, TypeVar

import attrs
import numpy as np

from causaldose import errors
from causaldose.core.component import Component, check_pairing
from causaldose.core.hooks import PROJECT
from causaldose.core.inquiry import Inquiry
from causaldose.core.interfaces import Plan
from causaldose.core.nuisances import Nuisances, Scores
from causaldose.core.provenance import Provenance, extended
from causaldose.core.registry import parse, resolve
from causaldose.core.sample import DataRecord, Sample
from causaldose.data.index import RowLabels
from causaldose.data.roles import EXPOSURES, estimand_roles
from causaldose.engine.estimates import Pooled, conditional_scores, run_estimand
from causaldose.engine.nuisances import FitRecord
from causaldose.engine.refit import completed, for_each, part_of, stores_of
from causaldose.engine.regressions import Store
from causaldose.errors import OptionError, PluginError, recorded_warnings, warn
from causaldose.numerics.arrays import Floats
from causaldose.numerics.seeds import Seed, as_seed
from causaldose.numerics.threads import Runner, count_workers, one_thread, usual_workers
from causaldose.questions import grouping
from causaldose.questions.choices import Tools
from causaldose.questions.diagnostics import influence
from causaldose.questions.diagnostics.alerts import review_events
from causaldose.questions.grouping import FittedGroup, Group
from causaldose.questions.recipes import Recipe, given

T = TypeVar("T")
S = TypeVar("S", bound="State")
Recorder = Callable[[dict[str, Any]], Provenance]  # from a step's settings to its provenance

_REMEDY = "Call causaldose.fit on the data again"


@attrs.frozen(eq=False, kw_only=True, repr=False)
class State:
    """The data and the plan, which is all that an estimand needs.

    Attributes
    ----------
    plan
        After loading it only describes its components. `FitState.learners` can run them.
    labels, clusters
        The caller's label of each row, and of each cluster by its code.
    run
        The threads and progress for any further fitting.
    cache
        What is fitted when first asked for. It holds only for these rows and outcomes.
    """

    seed: int
    provenance: Provenance
    plan: Plan
    labels: RowLabels | None = None
    clusters: tuple[str, ...] = ()
    run: Runner | None = None
    cache: dict[object, Any] = attrs.field(factory=dict, metadata={"saved": False})

    @property
    def given(self) -> Sample:
        """The sample before any outcome's model."""
        raise NotImplementedError

    @property
    def sample(self) -> Sample:
        """The rows, with the weights and the design from which variances come."""
        raise NotImplementedError

    def stores(self) -> tuple[Store, ...]:
        """The regressions of each complete data set."""
        raise NotImplementedError

    def parts(self, by: object) -> list[tuple[Group, Self]]:
        """Each subgroup, with a state of its own."""
        raise NotImplementedError

    @property
    def data(self) -> DataRecord:
        """What was taken from the user's table."""
        return self.provenance.data

    @property
    def runner(self) -> Runner:
        """How to run further fitting."""
        return self.run or Runner(usual_workers(self.data.n), None)

    def pooled(self, estimand: object) -> Pooled:
        """An estimand's answer, before any interval."""
        asked = resolve("estimand", estimand)
        check_pairing([*self.plan.components, asked])
        if not self.data.has_curve:
            return run_estimand(asked, self.stores(), self.sample, self.runner)
        # Older estimands may have `columns` of another meaning, so only a failure counts.
        roles = estimand_roles(asked)
        if EXPOSURES not in roles:
            try:
                return run_estimand(asked, self.stores(), self.sample, self.runner)
            except PluginError as error:
                if not (roles and isinstance(error.__cause__, KeyError)):
                    raise
        raise OptionError(
            f"The {asked} has columns of its own, which a fit has not read. Give it the data with "
            "cd.estimate(data, estimand, outcome=...), or with `causaldose estimate`. In a study "
            "or a check, the sample must have columns of those names."
        )

    def warn_of(self, decisive: influence.InfluentialUnits | None) -> None:
        """Warn if a few rows or clusters decide an answer, naming them as the caller does."""
        if decisive is not None:
            decisive.warn(self.sample, self.labels, self.data.cluster, self.clusters)

    @contextmanager
    def recording(
        self, components: Sequence[Component[Any]] = (), objects: Sequence[str] = ()
    ) -> Iterator[Recorder]:
        """A function of the settings, which makes a provenance with the block's warnings."""
        with recorded_warnings() as issued, one_thread():
            yield lambda settings: extended(
                self.provenance, components, settings, objects=objects, warnings=issued
            )

    def _part(self, group: Group, whole: Sample, **changes: Any) -> tuple[Group, Self]:
        """The subgroup, and the state with these changes and the subgroup's labels."""
        labels, clusters = self.labels, self.clusters
        if labels is not None:
            labels = RowLabels(labels.index[np.isin(np.unique(whole.rows), whole.rows[group.rows])])
        if clusters:
            clusters = tuple(clusters[k] for k in np.unique(whole.units[group.rows]))
        return group, attrs.evolve(self, labels=labels, clusters=clusters, cache={}, **changes)


def ask_each(parts: Sequence[tuple[Group, S]], ask: Callable[[S], T]) -> list[T]:
    """Ask of each subgroup's state. Errors and warnings name the subgroup."""
    answers = []
    for group, state in parts:
        with grouping.within(group) as said:
            answers.append(ask(state))
        errors.reissue(said, "subgroups")
    return answers


@attrs.frozen(eq=False, kw_only=True, repr=False)
class EstimandState(State):
    """The state behind `causaldose.estimate`, in which nothing is fitted until it is asked for.

    `made` gathers its stores and its subgroups', so that the result can say what was fitted.
    """

    _given: Sample
    made: list[Store] = attrs.field(factory=list)

    @property
    def given(self) -> Sample:
        return self._given

    @property
    def sample(self) -> Sample:
        """An outcome's own model may weight the rows, as for late entry."""
        if self.plan.outcome is None:
            return self.given
        weights = np.concatenate([store.sample.weights for store in self.stores()])
        return attrs.evolve(self.given, weights=weights)

    def stores(self) -> tuple[Store, ...]:
        if "stores" not in self.cache:
            review_events(self.given, self.data)
            own = [role for role, _ in self.data.estimand_columns]
            stores = stores_of(self.given, self.plan, self.seed, self.runner)
            self.cache["stores"] = for_each(stores, lambda x, _: completed(x, own), self.runner)
            self.made.extend(self.cache["stores"])
        return tuple(self.cache["stores"])

    def parts(self, by: object) -> list[tuple[Group, Self]]:
        groups = grouping.groups_of(by, self.plan, self.given, self.data)
        return [self._part(x, self.given, given=part_of(self.given, x.rows)) for x in groups]


@attrs.frozen(eq=False, kw_only=True, repr=False)
class FitState(State):
    """Everything behind a `Fit`. A saved fit holds its fields, by their names."""

    recipe: Recipe
    record: FitRecord

    @property
    def given(self) -> Sample:
        return self.record.given

    @property
    def sample(self) -> Sample:
        return self.nuisances.sample

    @property
    def nuisances(self) -> Nuisances:
        """The fitted regression and ratio."""
        return self.record.nuisances

    def running(self, n_jobs: int | None, progress: bool | None) -> "FitState":
        """The same fit, with these options of `causaldose.fit` in place of its own."""
        workers = self.runner.workers if n_jobs is None else count_workers(n_jobs)
        return attrs.evolve(self, run=Runner(workers, given(progress, self.runner.progress)))

    def refitted(self, record: FitRecord, **changes: Any) -> "FitState":
        """The state of another fit with the same options."""
        return attrs.evolve(self, record=record, cache={}, **changes)

    def seed_for(self, rng: Seed) -> int:
        """The seed of a test or band."""
        return self.seed if rng is None else as_seed(rng)

    def learners(self) -> Plan:
        """The plan, to fit again with. A reloaded fit resolves its names, or says why it cannot."""
        parts = attrs.asdict(self.plan, recurse=False)
        return Plan(
            **{name: _restored(name, x, self.provenance.objects) for name, x in parts.items()}
        )

    def stores(self) -> tuple[Store, ...]:
        """The regressions of each complete data set. A reloaded fit fits them again."""
        if self.record.stores:
            return self.record.stores
        if "stores" not in self.cache:
            plan = attrs.evolve(self.learners(), repeats=self.record.repeats)
            self.cache["stores"] = stores_of(self.record.given, plan, self.seed, Runner())
        return tuple(self.cache["stores"])

    def subgroups(self, by: object) -> tuple[FittedGroup, ...]:
        """Each subgroup's own fit."""
        sample = self.record.given
        groups = grouping.groups_of(by, self.plan, sample, self.data)
        key = "by", groups[0].by
        if key not in self.cache:
            self.cache[key] = grouping.fit_groups(
                groups, sample, self.data, self.learners(), self.seed, self.runner
            )
        grouping.warn_of(self.cache[key], sample)
        return tuple(self.cache[key])

    def parts(self, by: object) -> list[tuple[Group, Self]]:
        return [self._part(x.group, self.sample, record=x.record) for x in self.subgroups(by)]

    @contextmanager
    def asking(self, asked: Tools, seed: int) -> Iterator[tuple[Inquiry, Recorder]]:
        """The inquiry, and a function that afterwards makes the answer's provenance."""
        draws = {"n_resamples": asked.n_resamples} if "n_resamples" in asked.uses else {}

        def conditional(basis: Floats, blocks: Sequence[slice]) -> Scores:
            sample = self.nuisances.sample
            return conditional_scores(self.stores(), sample, self.runner, basis, blocks)

        with self.recording(asked.components, asked.objects) as record:
            inquiry = attrs.evolve(
                asked.inquiry(self.nuisances, self.plan.components, seed),
                given=self.record.given,
                conditional=conditional,
                estimands=lambda estimand: self.pooled(estimand).scores,
            )
            yield inquiry, lambda settings: record({**settings, **draws, "resampling_seed": seed})


@attrs.frozen(kw_only=True)
class Absent:
    """Stands for a component's code, with all that the checks of pairing ask of it."""

    offers: frozenset[str]
    needs: frozenset[str]
    pretrained: bool

    @classmethod
    def of(cls, component: Component[Any]) -> "Absent":
        """What the component declares."""
        needs = frozenset(getattr(component.value, "needs", ()))
        return cls(offers=component.offers(), needs=needs, pretrained=component.pretrained)


def _restored(option: str, part: Any, objects: tuple[str, ...]) -> Any:
    """A plan's option, with any absent component made again. `objects` are those with no name."""
    if isinstance(part, tuple):
        return tuple(_restored(option, each, objects) for each in part)
    if not (isinstance(part, Component) and isinstance(part.value, Absent)):
        return part
    if option in objects:
        raise OptionError(
            f"This needs to fit again, but the fit was loaded from a file, and its {option}= "
            f"was given as a Python object, which a file cannot hold. {_REMEDY}."
        )
    owner = part.distribution
    # With its package's name, so that no other package's component can answer to it.
    prefix = f"{owner}:" if owner and not parse(part.label).distribution else ""
    try:
        found = resolve(part.kind, prefix + part.label)
    except OptionError as error:
        remedy = f"Install {owner}" if owner else "Register it"
        raise OptionError(
            f"This needs to fit again with the {part}, which is not available. "
            f"{_REMEDY if owner == PROJECT else remedy}. {error}"
        ) from None
    if found.version != part.version:
        warn(f"The {part} was fitted with {owner} {part.version}, and this is {found.version}.")
    return attrs.evolve(found, label=part.label)
