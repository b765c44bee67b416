"""`Fit.estimate` and `Fit.average_slope`: any estimand's numbers, their words and their plot."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from causaldose.builtins.estimands.shift import Shift
from causaldose.core.answers import Quantities
from causaldose.core.component import Component
from causaldose.core.provenance import Provenance, declares, objects_among
from causaldose.core.registry import REGISTRY
from causaldose.core.sample import DataRecord
from causaldose.engine.estimates import Pooled, joined
from causaldose.errors import held_back, reissue
from causaldose.files import expanded
from causaldose.numerics.arrays import Floats, frozen_floats, mean
from causaldose.questions import call, write_up
from causaldose.questions.diagnostics import influence
from causaldose.questions.grouping import ByLevel, GroupCounts, counts_in, group_name
from causaldose.questions.state import FitState, State, ask_each
from causaldose.render import context, design, export, intervals, kinds, paragraph, words
from causaldose.render.blocks import Block, TextTable
from causaldose.render.canvas import COLORS, INK, axes, label, legend_above
from causaldose.render.export import fields_of
from causaldose.render.markup import Captioned
from causaldose.render.result import Result, shown_as, shown_per
from causaldose.render.safe import for_plot, for_terminal

if TYPE_CHECKING:
    from matplotlib.axes import Axes


SLOPE = "causaldose:slope"

_SLOPE_NUMBERS = ("estimate", "std_error", "lower", "upper", "pvalue", "level")
_SIMULTANEOUS = ("simultaneous_lower", "simultaneous_upper")
_NUMBERS = ("estimate", "std_error", "lower", "upper", "pvalue", *_SIMULTANEOUS)
_MOST_QUOTED = 3  # numbers at the top of a report, beside the plot of them all


Numbers = float | Floats


def _float_or_array(values: Any) -> Any:
    return float(values) if np.ndim(values) == 0 else frozen_floats(values)


@attrs.frozen
class NoteTemplates:
    """An estimand's notes before the `amounts` that they quote are written into them."""

    notes: tuple[str, ...] = ()
    amounts: dict[str, float] = attrs.field(factory=dict)

    def fields(self, per: float = 1) -> dict[str, Any]:
        """A result's `notes`, for the outcome times `per`, and this wording if it is needed."""
        amounts = {name: per * x for name, x in self.amounts.items()}
        notes = tuple(words.quoting(note, amounts) for note in self.notes)
        return {"notes": notes, "wording": self if amounts else None}


@attrs.frozen(eq=False, kw_only=True)
class Estimate(Result):
    """An estimand's numbers, from `estimate`, `Fit.estimate` or `Fit.shift`.

    The first seven attributes are floats for one number, and arrays for several. Its frame has
    one row a number: any subgroup, its name, any place `at`, and those attributes.

    Attributes
    ----------
    estimate, std_error : float or numpy.ndarray
        The error includes any allowance for bias that the estimand makes.
    lower, upper, pvalue : float or numpy.ndarray
        Each number's own interval, and its two-sided p-value for 0.
    simultaneous_lower, simultaneous_upper : float or numpy.ndarray
        Limits that hold for all the numbers at once.
    joint_pvalue : float
        For the null that all of them are 0.
    level : float
        The confidence level.
    estimand, description, units : str
        The estimand's name, and its own words for what it estimates and for what that measures.
    assumptions : dict or None
        Those that the estimand states, by name, in place of the usual ones.
    names, at, axis : tuple, tuple, str
        Each number's label; and for a curve, each one's place and the axis's label.
    notes, details : tuple, dict
        What the estimand reports. A shift gives `share_moved` and `share_held_at_edge`.
    influence : numpy.ndarray or None
        Each row's influence value times its weight, in the estimate's units: shape (n,), or (n, K)
        for K numbers. The estimate's error is about their mean. The rows are those analyzed, in
        the table's order, and each is repeated as its frequency weight says. With imputations a
        first axis has one entry for each, whose mean is its estimate less the pooled one. No file
        holds them, so after `load_result` this is None.

        With independent rows, `influence.std() / n**0.5` is the standard error before any allowance
        for bias. With clusters, sum the values within each first.
    provenance : Provenance
        The data, settings, versions and warnings behind the result.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
    >>> shift = fit.shift(add=0.5)
    >>> shift.lower < 0.5 < shift.upper
    True
    >>> slope = fit.estimate("slope")
    >>> bool(np.isclose(slope.influence.std() / np.sqrt(400), slope.std_error))
    True
    """

    _AMOUNTS = tuple(name for name in _NUMBERS if name != "pvalue")

    estimate: Numbers = attrs.field(converter=_float_or_array)
    std_error: Numbers = attrs.field(converter=_float_or_array)
    lower: Numbers = attrs.field(converter=_float_or_array)
    upper: Numbers = attrs.field(converter=_float_or_array)
    pvalue: Numbers = attrs.field(converter=_float_or_array)
    simultaneous_lower: Numbers = attrs.field(converter=_float_or_array, repr=False)
    simultaneous_upper: Numbers = attrs.field(converter=_float_or_array, repr=False)
    joint_pvalue: float = attrs.field(repr=False)
    level: float
    estimand: str
    description: str = attrs.field(repr=False)
    units: str = attrs.field(default="", repr=False)
    assumptions: dict[str, str] | None = attrs.field(default=None, repr=False)
    names: tuple[str, ...] = attrs.field(repr=False)
    at: tuple[float, ...] = attrs.field(repr=False)
    axis: str = attrs.field(repr=False)
    notes: tuple[str, ...] = attrs.field(repr=False)
    details: dict[str, Any] = attrs.field(repr=False)
    influence: Floats | None = attrs.field(default=None, repr=False, metadata={"saved": False})
    provenance: Provenance = attrs.field(repr=False)
    _wording: NoteTemplates | None = attrs.field(default=None, repr=False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimates and their limits, on `ax` or a new figure."""
        return _plot_curve(self, ax) if len(set(self.at)) > 1 else _plot_intervals(self, ax)

    def methods(self, *, xlabel: str | None = None, ylabel: str | None = None) -> str:
        """A paper's paragraph on what ran, and then its references, one a line.

        `xlabel` and `ylabel` are what to call the dose and the outcome.
        """
        return paragraph.as_text(*_methods(shown_as(self, xlabel=xlabel, ylabel=ylabel)))

    def report(
        self,
        path: str | os.PathLike[str],
        *,
        xlabel: str | None = None,
        ylabel: str | None = None,
        per: float | None = None,
    ) -> None:
        """Write one self-contained HTML page: the estimate, its plot, assumptions and methods.

        An earlier report is replaced. Any other file that is not empty raises `OptionError`.
        """
        kinds.REPORT.write(expanded(path), page(self, per, xlabel, ylabel))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write JSON that `load_result` reopens, with no need of the data or of any plugin.

        An earlier result is replaced. Any other file that is not empty raises `OptionError`.
        """
        kinds.RESULT.write(expanded(path), export.dumps(self.to_dict()))

    def _rows(self) -> export.Rows:
        rows = []
        for column, _, own in _groups(self):
            for k, name in enumerate(own.names):
                rows.append({**column, "name": name} | ({"at": own.at[k]} if own.at else {}))
        numbers = export.from_columns(
            {x: np.atleast_1d(getattr(self, x)).tolist() for x in _NUMBERS}
        )
        return [a | b | {"level": self.level} for a, b in zip(rows, numbers, strict=True)]

    def _blocks(self) -> list[Block]:
        body, data = [block(self)], self.provenance.data
        if not data.has_curve:  # otherwise the fit's analysis has the usual ones
            assumed = design.of_an_estimand(data, self.assumptions)
            body.append(Block("What it assumes", _in_lines(assumed)))
        return context.around(
            self.provenance, *body, needs_curve=_needs_curve(self), estimand=self.estimand
        )

    def _tables(self) -> list[Captioned]:
        data = self.provenance.data
        what = _title(self, data)
        if isinstance(self.estimate, float):
            return [intervals.table(self, what, float(self.pvalue), _notes(self))]
        said = [x for x in block(self).parts if isinstance(x, str)]
        by = f", by {self.by}" if isinstance(self, SubgroupEstimates) else ""
        return [Captioned(what + by, _table(self), " ".join([*said, design.footnote(data)]))]

    def _scales(self) -> bool:
        return declares(self.provenance, "estimand", "in outcome units", self.estimand)

    def _scaled(self, per: float) -> dict[str, Any]:
        return super()._scaled(per) | (self._wording.fields(per) if self._wording else {})


@attrs.frozen(eq=False, kw_only=True)
class GroupEstimate(GroupCounts):
    """One subgroup's numbers."""

    estimate: Estimate


@attrs.frozen(eq=False, kw_only=True)
class SubgroupEstimates(Estimate, ByLevel[Estimate]):
    """An `Estimate` of all subgroups' numbers, which also maps each level to its own `Estimate`.

    Attributes
    ----------
    by : str
        The covariate.
    difference_pvalue : float
        For the null that every subgroup has the same numbers.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> table = {"y": a + noise, "dose": a, "sex": np.where(w > 0, "F", "M")}
    >>> fit = cd.fit(table, outcome="y", exposure="dose", covariates=["sex"], rng=0)
    >>> slopes = fit.estimate("slope", by="sex")
    >>> round(slopes["F"].estimate), slopes.difference_pvalue > 0.05
    (1, True)
    """

    by: str
    difference_pvalue: float = attrs.field(repr=False)
    groups: tuple[GroupEstimate, ...] = attrs.field(repr=False)

    def _results(self) -> list[tuple[GroupEstimate, Estimate]]:
        return [(group, group.estimate) for group in self.groups]

    def _scaled(self, per: float) -> dict[str, Any]:
        groups = tuple(attrs.evolve(x, estimate=shown_per(x.estimate, per)) for x in self.groups)
        return super()._scaled(per) | {"groups": groups}


@attrs.frozen(eq=False, kw_only=True)
class AverageSlope(Result):
    """The change in the mean outcome for a unit of the dose, from `Fit.average_slope`.

    Its frame has one row: estimate, std_error, lower, upper, pvalue, level.

    Attributes
    ----------
    estimate, std_error, lower, upper : float
        The slope, its standard error and its interval.
    pvalue : float
        Two-sided, for a slope of 0.
    level : float
        The interval's confidence level.
    notes : tuple of str
        With fixed effects, how the slope differs from that of plain least squares.
    provenance : Provenance
        The data, settings, versions and warnings behind the result.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
    >>> round(fit.average_slope().estimate)
    1
    """

    _AMOUNTS = ("estimate", "std_error", "lower", "upper")

    estimate: float
    std_error: float
    lower: float
    upper: float
    pvalue: float
    level: float
    notes: tuple[str, ...] = attrs.field(default=(), repr=False)
    provenance: Provenance = attrs.field(repr=False)
    _wording: NoteTemplates | None = attrs.field(default=None, repr=False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the estimate and its interval, on `ax` or a new figure."""
        named = words.labelled(self.provenance.data)
        title = f"Average slope, with a {words.percent(self.level)} interval"
        x = f"Change in {words.mean_outcome(named)} for {_one_more(named)}"
        return intervals.plot(self, ax, title, x)

    def _rows(self) -> export.Rows:
        return [{name: getattr(self, name) for name in _SLOPE_NUMBERS}]

    def _blocks(self) -> list[Block]:
        parts = [slope_sentence(self), *slope_details(self).parts]
        finding = Block("How steep is the effect?", parts)
        return context.around(self.provenance, finding, needs_curve=False)

    def _tables(self) -> list[Captioned]:
        data = self.provenance.data
        what = f"the average change in the {words.mean_outcome(data)} for {_one_more(data)}"
        return [intervals.table(self, what, self.pvalue, self.notes)]

    def _scaled(self, per: float) -> dict[str, Any]:
        return super()._scaled(per) | (self._wording.fields(per) if self._wording else {})


def as_estimand(spec: object) -> tuple[Component[Any], list[str]]:
    """The component, and the argument to list among the objects if no text can stand for it."""
    if callable(spec) and not isinstance(spec, type) and not hasattr(spec, "estimate"):
        spec = Shift(spec)  # a rule, f(dose, covariates)
    spelled = REGISTRY.spelled("estimand", spec)
    return REGISTRY.resolve("estimand", spelled), objects_among(estimands=spelled)


@contextmanager
def naming(estimand: Component[Any]) -> Iterator[None]:
    """Name the estimand in the block's warnings, so that none is taken to be about the curve."""
    with held_back(f"For the {estimand}:") as said:
        yield
    reissue(said, "analysis")


def ask_estimate(fit: State, spec: object, level: float, by: object = None) -> Estimate:
    """Run the estimand on the whole fit, or on each subgroup of `by`."""
    estimand, objects = as_estimand(spec)
    settings = {"estimands": [estimand.label], "level": level}

    def estimate(found: Pooled) -> Estimate:
        own = found.parts[0]
        places = [f"{x:.10g}" for x in own.at or range(1, len(own.estimate) + 1)]
        numbered = [estimand.label] if found.single else places
        return Estimate(
            **found.limits(level, fit.seed),
            **_wording(estimand, own).fields(),
            estimand=estimand.label,
            description=own.description or f"the estimand {estimand.label}",
            units=own.units,
            assumptions=dict(own.assumptions) or None,
            names=tuple(own.names or numbered),
            at=tuple(own.at),
            axis=own.axis,
            details=dict(own.details),
            influence=_influence(found),
            provenance=record(settings),
        )

    with fit.recording([estimand], objects) as record:
        if by is None:
            with naming(estimand):
                answer = _reviewed(fit, estimand, level)
            return estimate(answer)
        fitted = fit.parts(by)
        with naming(estimand):
            answers = ask_each(fitted, lambda own: _reviewed(own, estimand, level))
        if len({len(x.allowance) for x in answers}) > 1:
            raise estimand.broke("must give the same numbers for every subgroup.")
        settings["by"] = covariate = fitted[0][0].by
        groups, parts, names = [], [], []
        for (group, state), found in zip(fitted, answers, strict=True):
            own, counts = estimate(found), counts_in(group, state.given, fit.data)
            groups.append(GroupEstimate(**counts, estimate=own))
            parts.append((found, group.rows))
            names += [f"{group.name}: {name}" for name in own.names]

        at = tuple(place for group in groups for place in group.estimate.at)
        whole = joined(parts, fit.sample)
        stacked = attrs.evolve(
            estimate(whole), names=tuple(names), at=at, details={}, notes=(), wording=None
        )
        differences = whole.differences(len(groups)).limits(level, fit.seed)
        return SubgroupEstimates(
            **fields_of(stacked),
            by=covariate,
            groups=tuple(groups),
            difference_pvalue=differences["joint_pvalue"],
            provenance=stacked.provenance,
        )


def ask_slope(fit: FitState, level: float) -> AverageSlope:
    """The estimand "slope", as an `AverageSlope`."""
    slope, _ = as_estimand(SLOPE)
    with fit.recording() as record:
        pooled = _reviewed(fit, slope, level)
        found = pooled.limits(level, fit.seed)
    # Each imputation's notes would hold numbers of its own.
    wording = _wording(slope, pooled.parts[0]) if len(pooled.parts) == 1 else NoteTemplates()
    return AverageSlope(
        **{name: found[name] for name in _SLOPE_NUMBERS},
        **wording.fields(),
        provenance=record({"average_slope": True, "level": level}),
    )


def _influence(found: Pooled) -> Floats:
    """The values as `Estimate` describes them. The sample has its rows in an order of its own."""
    sample, sets = found.sample, []
    for copy in sample.dependence.copies:
        rows = copy[np.argsort(sample.rows[copy], kind="stable")]
        values, weights = found.scores.influence[rows], sample.weights[rows]
        offset = mean(values, weights)  # of this imputation's estimate from the pooled one
        weighted = offset + (values - offset) * (weights / weights.mean())[:, None]
        sets.append(weighted[:, 0] if found.single else weighted)
    return frozen_floats(sets if len(sets) > 1 else sets[0])


def _wording(estimand: Component[Any], answer: Quantities) -> NoteTemplates:
    amounts = estimand.checked(list(answer.amounts.values()), (None,), "amounts").tolist()
    return NoteTemplates(tuple(answer.notes), dict(zip(answer.amounts, amounts, strict=True)))


def _reviewed(fit: State, estimand: object, level: float) -> Pooled:
    """The estimand's answer, with a warning if a few rows decide it."""
    found = fit.pooled(estimand)
    fit.warn_of(
        influence.of_estimates(found.scores, found.sample, found.allowance, found.freedom, level)
    )
    return found


def page(found: Estimate, per: float | None, xlabel: str | None, ylabel: str | None) -> str:
    """The report, in these units and with these names."""
    named = shown_as(found, xlabel=xlabel, ylabel=ylabel)
    shown, whole = shown_per(named, per), found.provenance
    provenance = write_up.of_estimand(shown.provenance, found.estimand)
    shown = attrs.evolve(shown, provenance=provenance)
    asked = {"level": found.level} | (
        {"by": found.by} if isinstance(found, SubgroupEstimates) else {}
    )
    command = for_terminal(str(whole.settings.get("command", "")))
    return write_up.page(
        provenance,
        answer=_in_short(shown),
        draw=shown.plot,
        result=block(shown),
        assumptions=found.assumptions,
        warnings=context.warned_of(whole, _needs_curve(found)),
        paragraph=_methods(named),
        method=context.of_method(whole, basis=context.basis_of(whole, found.estimand)),
        code=command or call.estimate_code(whole, found.estimand, asked),
    )


def _in_short(found: Estimate) -> list[str]:
    """What is estimated, and its first numbers."""
    if isinstance(found.estimate, float):
        return [sentence(found)]
    lines = [f"{_title(found, found.provenance.data)}."]
    for k, name in enumerate(_labels(found)[:_MOST_QUOTED]):
        one = attrs.evolve(found, **{x: getattr(found, x)[k] for x in _NUMBERS})
        lines.append(f"{name}: {intervals.with_interval(one)}.")
    if len(found.names) > _MOST_QUOTED:
        lines.append("The table below has the rest.")
    return lines


def _methods(found: Estimate) -> tuple[str, list[str]]:
    provenance, what = write_up.of_estimand(found.provenance, found.estimand), found.description
    if isinstance(found, SubgroupEstimates):
        what += f", separately at each level of {found.by}"
    return write_up.methods(provenance, what, found.assumptions)


def _needs_curve(found: Estimate) -> bool:
    """Whether warnings of the curve bear on it. Where none was fitted, every warning is its own."""
    is_free = declares(found.provenance, "estimand", "needs no curve", found.estimand)
    return not (is_free and found.provenance.data.has_curve)


def sentence(found: Estimate) -> str:
    """A single number and its interval."""
    return f"{_title(found, found.provenance.data)} is {intervals.with_interval(found)}."


def block(found: Estimate) -> Block:
    """The numbers, and what the estimand says of them."""
    data = found.provenance.data
    notes = _notes(found)
    if found.assumptions and data.has_curve:
        assumed = design.of_an_estimand(data, found.assumptions)
        notes += ["It has assumptions of its own.", *_in_lines(assumed)]
    if isinstance(found.estimate, float):
        error = words.number(float(found.std_error))
        evidence = (
            f"Its standard error is {error}, and {words.p(found.joint_pvalue)} for a value of 0."
        )
        return Block(f"The estimand {found.estimand}", [sentence(found), evidence, *notes])
    level, title = words.percent(found.level), f"The estimand {found.estimand}"
    parts: list[str | TextTable] = [
        f"Each estimate is {words.filled(found.description, data)}. Each {level} interval holds on "
        "its own, and the simultaneous limits hold for all at once. That all are 0 has "
        f"{words.p(found.joint_pvalue)}."
    ]
    if isinstance(found, SubgroupEstimates):
        title = f"{title}, by {found.by}"
        parts.append(
            "Each subgroup has a fit of its own. That they do not differ has "
            f"{words.p(found.difference_pvalue)}."
        )
    return Block(title, [*parts, _table(found), *notes], found.plot)


def _in_lines(assumptions: dict[str, str]) -> list[str]:
    return [f"{name}: {meaning}" for name, meaning in assumptions.items()]


def _units(found: Estimate) -> str:
    """The label of the estimates' axis."""
    return words.capitalized(
        words.filled(found.units or "estimate", words.labelled(found.provenance.data))
    )


def _title(found: Estimate, data: DataRecord) -> str:
    """What is estimated, with the names in `data`, to start a sentence."""
    return words.capitalized(words.filled(found.description, data))


def _notes(found: Estimate) -> list[str]:
    """What the estimand says of its numbers, or of each subgroup's."""
    notes = []
    for _, name, own in _groups(found):
        start = f"For {name}: " if name else ""
        notes += [start + words.filled(note, found.provenance.data) for note in own.notes]
    if notes and found.provenance.data.n_imputations:
        notes.insert(0, "The notes that follow are for the first imputed data set, and not pooled.")
    return notes


def _plot_intervals(found: Estimate, ax: "Axes | None") -> "Axes":
    """An interval for each number."""
    title = _title(found, words.labelled(found.provenance.data))
    note = f"Thick bars are {words.percent(found.level)} intervals."
    if len(found.names) > 1:
        note += " Thin ones hold for all at once."
    ax = intervals.plot(found, ax, title, _units(found), _labels(found), note)
    ends = found.simultaneous_lower, found.simultaneous_upper
    ax.hlines(-np.arange(len(found.names)), *ends, color=COLORS[0], alpha=0.45, linewidth=1.2)
    return ax


def _plot_curve(found: Estimate, ax: "Axes | None") -> "Axes":
    """Each subgroup's curve, in its simultaneous limits."""
    ax, named, groups = axes(ax), words.labelled(found.provenance.data), _groups(found)
    ax.axhline(0, color=INK, linewidth=0.8, linestyle="--")
    for k, ((_, group, own), color) in enumerate(zip(groups, COLORS, strict=False)):
        order = k * len(own.at) + np.argsort(own.at)
        at, line = np.sort(own.at), {name: getattr(found, name)[order] for name in _NUMBERS}
        name = f" {for_plot(group, 36)}" if group else ""
        ax.plot(at, line["estimate"], "o-", color=color, markersize=4, label=name)
        ax.vlines(at, line["lower"], line["upper"], color=color, alpha=0.6)
        ends = line["simultaneous_lower"], line["simultaneous_upper"]
        ax.fill_between(at, *ends, color=color, alpha=0.15, linewidth=0)
    if len(groups) > 1:
        legend_above(ax)
    level = words.percent(found.level)
    note = f"Bars are {level} intervals. The shading holds at all the marked values at once."
    title, x = _title(found, named), words.filled(found.axis, named)
    return label(ax, found.provenance.data, title=title, x=x, y=_units(found), note=note)


def _groups(found: Estimate) -> list[tuple[dict[str, Any], str, Estimate]]:
    """Each subgroup's column of a table, its name, and its own estimate."""
    if not isinstance(found, SubgroupEstimates):
        return [({}, "", found)]
    return [
        ({"subgroup": x.level}, group_name(found.by, x.level), x.estimate) for x in found.groups
    ]


def _labels(found: Estimate) -> list[str]:
    """The names, without one that all subgroups share."""
    if isinstance(found, SubgroupEstimates) and len(found.names) == len(found.groups):
        return [group_name(found.by, group.level) for group in found.groups]
    return list(found.names)


def _table(found: Estimate) -> TextTable:
    unit = float(np.max(np.subtract(found.upper, found.lower)))
    shown = {name: words.aligned(list(getattr(found, name)), unit) for name in _NUMBERS}
    own = map("{} to {}".format, shown["lower"], shown["upper"])
    joint = map("{} to {}".format, shown["simultaneous_lower"], shown["simultaneous_upper"])
    cells = list(zip(_labels(found), shown["estimate"], own, joint, strict=True))
    return TextTable(["", "estimate", "interval", "simultaneous"], cells)


def _one_more(data: DataRecord) -> str:
    """A labelled dose's unit is that of its levels' scores, and not any in its name."""
    unit = "point on the score" if data.dose_levels else "unit"
    return f"one more {unit} of {data.exposure}"


def slope_sentence(slope: AverageSlope) -> str:
    """The slope and its interval."""
    data = slope.provenance.data
    return (
        f"On average, {_one_more(data)} changes the {words.mean_outcome(data)} by "
        f"{intervals.with_interval(slope)}."
    )


def slope_details(slope: AverageSlope) -> Block:
    """What is left to say of a slope whose size has been told."""
    pvalue = words.p(slope.pvalue)
    return Block(
        "The average slope",
        [
            f"Its standard error is {words.number(slope.std_error)}, and {pvalue} for a slope of "
            "0. It averages the slopes, weighted toward where doses vary among rows with like "
            "covariates. A curve that rises and falls can have an average slope of 0.",
            *slope.notes,
        ],
    )
