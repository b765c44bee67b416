"""`Fit.test`: the test of any null, its result, its words and its plot."""

import math
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import attrs

from causaldose.core.component import Component, plain_details
from causaldose.core.hypothesis import Null
from causaldose.core.inquiry import Decision, Inquiry, Subgroup, TestMethod
from causaldose.core.interfaces import Plan
from causaldose.core.provenance import Provenance, declares, described
from causaldose.core.sample import DataRecord, Sample
from causaldose.questions import grouping
from causaldose.questions.choices import TestQuestion
from causaldose.questions.diagnostics import influence
from causaldose.questions.grouping import FittedGroup
from causaldose.questions.state import FitState
from causaldose.render import context, export, words
from causaldose.render.blocks import Block
from causaldose.render.canvas import GRAY, ORANGE, axes, label, legend, message
from causaldose.render.export import document, fields_of
from causaldose.render.markup import Captioned, one_row
from causaldose.render.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EVIDENCE = ((0.01, "strong evidence"), (0.05, "evidence"), (0.1, "only weak evidence"))


@attrs.frozen(eq=False, kw_only=True)
class TestResult(Decision, Result):
    """The outcome of `Fit.test`.

    Its frame has one row: function_class, statistic, pvalue, pvalue_error, member, null, method.

    Attributes
    ----------
    statistic : float
        The curve's largest covariance with a function in the class, in the outcome's units: the
        paper's Psi. A class such as "adaptive" joins several, and reports the most significant.
    pvalue : float
        (1 + draws at least as large as the statistic) / (1 + draws), so never 0.
    null_distribution : numpy.ndarray
        The bootstrap draws, on the statistic's scale.
    member : str or None
        The most significant member of a class with several.
    null : str
        "flat", "linear", "no-effect", "parallel", or "given" for a function of the dose.
    description : str or None
        A plugin's test in its own words: the first paragraph of its docstring.
    details : dict
        What the class and the estimator report, such as kappa or the targeting steps.
    provenance : Provenance
        The data, settings, versions and warnings behind the result.

    References
    ----------
    Hudson, Geng, Odeny, Bukusi, Petersen and van der Laan (2024). An approach to nonparametric
    inference on the causal dose-response function. Journal of Causal Inference. Section 3.2.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
    >>> fit.test(n_resamples=999).pvalue
    0.001
    >>> fit.test(null="linear").pvalue > 0.05
    True
    """

    __test__ = False  # not a pytest case

    null: str
    description: str | None = attrs.field(default=None, repr=False)
    provenance: Provenance = attrs.field(repr=False)

    @property
    def n_resamples(self) -> int:
        """The number of bootstrap draws."""
        return len(self.null_distribution)

    @property
    def pvalue_error(self) -> float:
        """The p-value's Monte Carlo standard error, sqrt(p (1 - p) / draws), or else 0."""
        if not self.n_resamples:
            return 0.0
        return math.sqrt(self.pvalue * (1 - self.pvalue) / self.n_resamples)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Draw the null distribution with the statistic marked, on `ax` or a new figure."""
        return _plot(self, ax)

    def to_dict(self) -> dict[str, Any]:
        """The result and its provenance, ready for JSON. The draws are left out."""
        return document(numbers_of(self), self.provenance)

    def _rows(self) -> export.Rows:
        return [row_of(self) | {"member": self.member or ""}]  # pandas would show None as NaN

    def _blocks(self) -> list[Block]:
        finding = Block(
            _NULLS[self.null].question, [verdict(self), evidence(self), *_workings(self)]
        )
        return context.around(
            self.provenance, finding, details={"test": self.details}, needs_curve=needs_curve(self)
        )

    def _tables(self) -> list[Captioned]:
        cells = {"statistic": words.number(self.statistic), "p-value": words.p_cell(self.pvalue)}
        note = f"{verdict(self)} {evidence(self)}"
        return [one_row(_NULLS[self.null].question, cells, self.provenance.data, note)]


def check_test(question: TestQuestion, plan: Plan, sample: Sample, data: DataRecord) -> None:
    """Refuse a test that no fit of this plan to this sample could serve."""
    question.check_data(sample)
    if question.by is not None:
        grouping.check_doses(grouping.groups_of(question.by, plan, sample, data), sample)


def ask_test(fit: FitState, question: TestQuestion, seed: int) -> TestResult:
    """Run the test, and warn if a few rows decide it."""
    check_test(question, fit.plan, fit.record.given, fit.data)
    settings, method = {"null": question.null_name}, question.asked.method
    # Suspect rows are dropped from the scores, which a test may not use.
    rerun_needs = "bootstrap" if question.null == "no-effect" else "estimator"
    with fit.asking(question.asked, seed) as (inquiry, record):
        fitted = () if question.by is None else fit.subgroups(question.by)
        if fitted:
            settings["by"] = fitted[0].group.by

        def run(asked: Inquiry) -> Decision:
            asked = _with_subgroups(asked, fitted) if fitted else asked
            return run_test(method, asked, question.null)

        decision = run(inquiry)
        if rerun_needs in question.asked.uses:
            fit.warn_of(influence.of_test(inquiry, question.null, decision, run))
    return TestResult(
        **fields_of(decision),
        null=question.null_name,
        description=None if "compares like rows" in method.declares else method.description,
        provenance=record(settings),
    )


def _with_subgroups(inquiry: Inquiry, fitted: tuple[FittedGroup, ...]) -> Inquiry:
    subgroups = []
    for one in fitted:
        own = attrs.evolve(
            inquiry, nuisances=one.record.nuisances, conditional=None, estimands=None
        )
        subgroups.append(Subgroup(name=one.group.name, rows=one.group.rows, inquiry=own))
    return attrs.evolve(inquiry, subgroups=lambda: subgroups)


def run_test(method: Component[TestMethod], inquiry: Inquiry, null: Null) -> Decision:
    """Run a test and check its answer."""
    found = method.call(method.value.test, inquiry, null)
    if not isinstance(found, Decision) or not isinstance(found.member, str | None):
        raise method.broke("must return Decision(statistic=..., pvalue=...), with text as member.")
    pvalue = float(method.checked(found.pvalue, (), "values of the p-value"))
    if not 0 <= pvalue <= 1:
        raise method.broke(f"returned the p-value {pvalue:g}, which is not from 0 to 1.")
    return Decision(
        statistic=float(method.checked(found.statistic, (), "values of the statistic")),
        pvalue=pvalue,
        null_distribution=method.checked(found.null_distribution, (None,), "draws"),
        member=found.member,
        details=plain_details(method, found.details),
    )


def is_least(test: TestResult) -> bool:
    """Whether more draws could have made the p-value smaller."""
    return test.n_resamples > 0 and test.pvalue <= 1 / (1 + test.n_resamples)


def pvalue_phrase(test: TestResult) -> str:
    """The p-value with its Monte Carlo error, or with the reason that it is no smaller."""
    if not test.n_resamples:
        return f"p = {test.pvalue:.4g}"
    draws = words.count(test.n_resamples, "draw")
    if is_least(test):
        return f"p = {words.probability(test.pvalue)}, the smallest possible with {draws}"
    error = words.probability(test.pvalue_error, 2)
    return f"p = {words.probability(test.pvalue)}, Monte Carlo error {error} from {draws}"


def rejects(test: TestResult, level: float) -> bool:
    """Whether the test rejects at the error rate that goes with a confidence level."""
    return test.pvalue <= 1 - level + 1e-12


def numbers_of(test: TestResult) -> dict[str, Any]:
    """What a document holds of a test, besides its draws."""
    names = ["statistic", "pvalue", "pvalue_error", "n_resamples", "null", "member", "details"]
    if test.description is not None:
        names.append("description")
    return {name: getattr(test, name) for name in names}


def row_of(test: TestResult) -> dict[str, Any]:
    """A test's row in a table."""
    return {
        "function_class": test.provenance.settings.get("function_class", ""),
        "statistic": test.statistic,
        "pvalue": test.pvalue,
        "pvalue_error": test.pvalue_error,
        "member": test.member,
        "null": test.null,
        "method": described(test.provenance, "test")[0].label,
    }


class _NullWording(NamedTuple):
    """What is said of the test of one null."""

    question: str
    claim: str  # what a small p-value is evidence for
    unproven: str  # what a large one does not show
    meaning: str = ""


_NULLS = {
    "flat": _NullWording(
        "Is the curve flat?", "that the {mean} changes with {dose}", "the dose has no effect"
    ),
    "linear": _NullWording(
        "Is the curve a straight line?",
        "that the {mean} is not linear in {dose}",
        "the curve is straight",
    ),
    "given": _NullWording(
        "Does the curve have the given shape?",
        "that the {mean} departs from the given curve in {dose}",
        "the given curve is right",
    ),
    "no-effect": _NullWording(
        "Does the dose have any effect?",
        "of an effect of {dose} on the {mean}",
        "the dose has no effect",
        "The test compares rows with like covariates, and those whose doses vary most count most. "
        "So where the effect differs between people, it can disagree with the average curve, and "
        "it can miss effects that cancel.",
    ),
    "parallel": _NullWording(
        "Does the effect differ between subgroups?",
        "that the effect of {dose} on the {mean} differs by {by}",
        "the curves are parallel",
        "The test compares the curves' shapes, not their heights, at doses that subgroups share. "
        "It measures effects as differences, so equal ratios need not be parallel.",
    ),
}


def verdict(test: TestResult) -> str:
    """The test's finding in one sentence."""
    data, by = test.provenance.data, test.provenance.settings.get("by")
    strength = next((s for limit, s in _EVIDENCE if test.pvalue <= limit), "no clear evidence")
    claim = _NULLS[test.null].claim.format(mean=words.mean_outcome(data), dose=data.exposure, by=by)
    return f"There is {strength} {claim}."


def evidence(test: TestResult, pvalues: str = "") -> str:
    """The p-value, or else these `pvalues`, and what a large one leaves open."""
    said = f"{pvalues or pvalue_phrase(test)}."
    if test.pvalue <= 0.05:
        return said
    return f"{said} That does not show that {_NULLS[test.null].unproven}."


def details_block(test: TestResult, *, cross_fitted: bool) -> Block:
    """What is left to say of a test whose finding and p-value have been told."""
    parts, draw = [f"{pvalue_phrase(test)}.", *_workings(test)], None
    if cross_fitted:
        parts.append("The random split into folds moves the p-value, and more repeats steady it.")
    if test.n_resamples:
        draw = partial(_plot, test, title="The statistic against its null draws")
    return Block("The test", parts, draw)


def needs_curve(test: TestResult) -> bool:
    """Whether it may rest on the curve, and so on overlap."""
    return test.null != "no-effect" or not declares(test.provenance, "test", "compares like rows")


def _workings(test: TestResult) -> list[str]:
    """What the test compares, and its statistic."""
    member = f", from the most significant member ({test.member})" if test.member else ""
    statistic = f"The statistic is {words.number(test.statistic, 4)}{member}."
    meaning = test.description
    if declares(test.provenance, "test", "compares like rows"):
        meaning = _NULLS[test.null].meaning
    return [meaning, statistic] if meaning else [statistic]


def _plot(test: TestResult, ax: "Axes | None", title: str = "") -> "Axes":
    """The bootstrap draws, with the statistic marked. By default the title is the p-value."""
    ax, title = axes(ax), title or pvalue_phrase(test)
    if not test.n_resamples:
        message(ax, "This test has no draws to show: its p-value comes from a formula.")
        return label(ax, test.provenance.data, title=title, x="", y="")
    ax.hist(test.null_distribution, bins=50, color=GRAY, label=f"Draws under the {test.null} null")
    observed = f"Observed, {words.number(test.statistic)}"
    mark = ax.axvline(test.statistic, color=ORANGE, linewidth=2, label=observed)
    free = 1 - legend(ax)
    mark.set_ydata([0, free])
    ax.set_ylim(0, ax.dataLim.ymax / free)
    return label(ax, test.provenance.data, title=title, x="Statistic", y="Draws")
