"""`Fit.compare`: one fit under several function classes or tests, side by side."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

import attrs

from causaldose.core.provenance import Provenance, merged
from causaldose.core.registry import REGISTRY, parse, resolve
from causaldose.errors import OptionError
from causaldose.questions.choices import (
    SHARED,
    Choices,
    TestQuestion,
    as_list,
    check_null,
    options_used,
)
from causaldose.questions.recipes import Recipe, given
from causaldose.questions.test import TestResult, is_least, pvalue_phrase, row_of
from causaldose.render import context, export, words
from causaldose.render.blocks import Block, TextTable
from causaldose.render.canvas import BLUE, GRAY, INK, axes, label
from causaldose.render.result import rows_of
from causaldose.render.safe import for_plot
from causaldose.tables.text import option

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


_COMPARED = ("function_class", "test_method")
_DEFAULT_CLASSES = tuple(
    f"causaldose:{name}" for name in ("adaptive", "sobolev", "indicator", "monotone")
)

_OPTIONAL = ("estimator", "bootstrap")  # what the Method section lists and a test may ignore

CAUTION = (
    "Caution: choose the test and the function class before you look. Picking the smallest "
    "p-value afterwards inflates the error rate. For one valid p-value from several classes, "
    "test \"combine('sobolev', 'indicator', ...)\"."
)

_ALPHA = 0.05
_LEAST_SHOWN = 1e-8  # a formula's p-value may be 0, or so small as to crowd the others together


def comparisons(
    recipe: Recipe, function_classes: object, choices: Choices, null: object, by: object
) -> list[TestQuestion]:
    """The tests that `Fit.compare` runs. A misspelled name is refused before any of them does."""
    check_null(null)
    methods = _several(given(choices.method, recipe.test), "tests")
    usual: object = _DEFAULT_CLASSES if len(methods) == 1 else [None]
    classes = _several(given(function_classes, usual), "function classes")
    _refuse_tests_among(classes)
    questions = []
    for method in (resolve("test", spec) for spec in methods):
        uses = options_used(method, null)
        for each in classes if "function_class" in uses else [None]:
            own = attrs.evolve(choices.only(method, uses), function_class=each)
            questions.append(TestQuestion.checked(recipe, own, null, by))
    for name in SHARED:
        argument, value = name, getattr(choices, name)
        if name == "function_class":
            argument, value = "function_classes", function_classes
        if value is not None and not any(name in x.asked.uses for x in questions):
            raise OptionError(f"None of these tests uses {option(argument)}. Drop it.")
    return questions


def shared_provenance(tests: list[TestResult]) -> Provenance:
    """What the tests have in common, which is all but the class and the method."""
    whole = merged([test.provenance for test in tests])
    return attrs.evolve(
        whole,
        settings={k: v for k, v in whole.settings.items() if k not in _COMPARED},
        objects=tuple(name for name in whole.objects if name not in _COMPARED),
    )


def headline(tests: Sequence[TestResult]) -> str:
    """The range of the p-values, which favors none of them."""
    ordered = sorted(tests, key=lambda test: test.pvalue)
    ends = " to ".join(dict.fromkeys([_pvalue(ordered[0]), _pvalue(ordered[-1])]))
    return f"In {words.count(len(tests), 'test')} of {_null(tests[0])}, p = {ends}."


def table_block(tests: Sequence[TestResult]) -> Block:
    """The table, and what its reader must know."""
    cells = [
        [
            row["method"],
            row["function_class"],
            words.number(row["statistic"], 4),
            _pvalue(test),
            words.probability(row["pvalue_error"], 2) if test.n_resamples else "no draws",
        ]
        for test, row in zip(tests, map(row_of, tests), strict=True)
    ]
    table = TextTable(
        ["test", "function class", "statistic", "p-value", "Monte Carlo error"], cells, 2
    )
    return Block(_title(tests), [table, *_notes(tests)], functools.partial(pvalues, tests))


def of_method(tests: Sequence[TestResult], shared: Provenance) -> Block:
    """The settings of all rows, then those that only some of the tests use."""
    limited = {}
    for key in _OPTIONAL:
        users = [test for test in tests if key in test.provenance.settings]
        if 0 < len(users) < len(tests):
            methods = dict.fromkeys(row_of(test)["method"] for test in users)
            limited[key] = f"Only for {', '.join(methods)}, {key}: {shared.settings[key]}."
    settings = {key: value for key, value in shared.settings.items() if key not in limited}
    common = context.of_method(attrs.evolve(shared, settings=settings), {"test": {}})
    return Block(common.title, [common.parts[0], *limited.values(), *common.parts[1:]])


def blocks(tests: Sequence[TestResult], shared: Provenance) -> list[Block]:
    """The comparison in plain words. `shared` holds the tests' settings, taken together."""
    method = of_method(tests, shared)
    return [context.of_data(shared), table_block(tests), method, context.of_warnings(shared)]


def comparison_frame(tests: Sequence[TestResult]) -> "pd.DataFrame":
    """One row a test, with the caution shown below."""
    from causaldose.render.noted_frame import NotedFrame

    rows = [row for test in tests for row in rows_of(test)]
    frame = export.to_frame(rows, tests[0].provenance.data)
    noted = NotedFrame(frame)
    noted.attrs = {**frame.attrs, "notes": _notes(tests)}
    return noted


def comparison_csv(tests: Sequence[TestResult]) -> str:
    """One row a function class."""
    shared = {**export.about_the_data(tests[0].provenance.data), "note": CAUTION}
    return export.as_csv([row_of(test) | shared for test in tests])


def pvalues(tests: Sequence[TestResult], ax: "Axes | None") -> "Axes":
    """Each p-value on a log axis, with the range that unlimited draws could move it to."""
    ax, places = axes(ax), range(len(tests))
    shown = [max(test.pvalue, _LEAST_SHOWN) for test in tests]
    left = min(*shown, _ALPHA / 10) / 2
    ax.set(xscale="log", xlim=(left, 1.15), ylim=(len(tests) - 0.5, -0.5))
    ax.axvline(_ALPHA, color=INK, linewidth=0.8, linestyle="--")
    beyond = [is_least(test) or test.pvalue < _LEAST_SHOWN for test in tests]
    for place, test in enumerate(tests):
        if test.n_resamples:
            low, high = _interval(test)
            ax.hlines(place, max(low, left), high, color=BLUE, alpha=0.35, linewidth=14)
        ax.plot(shown[place], place, "<" if beyond[place] else "o", color=BLUE, markersize=5)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.set_yticks(places, [for_plot(name, 36) for name in _row_names(tests)])
    ax.grid(axis="y", color=GRAY, linewidth=0.4)
    ax.set_axisbelow(True)
    values = ax.secondary_yaxis("right")
    values.set_yticks(places, [f"p = {_pvalue(test)}" for test in tests])
    values.spines["right"].set_visible(False)
    for side in (ax, values):
        side.tick_params(axis="y", length=0)
    note = f"The dashed line is {_ALPHA}."
    if any(test.n_resamples for test in tests):
        note += " Bars are 95% intervals for the Monte Carlo error."
    if any(beyond):
        note += " A triangle is as low as the draws or the axis can go."
    # Lay out the names first, so that the title wraps to the room that they leave.
    cast("Figure", ax.figure).draw_without_rendering()
    data = tests[0].provenance.data
    named = words.labelled(data)
    heading = f"{_title(tests)}: {named.outcome} against {named.exposure}"
    return label(ax, data, title=heading, x="p-value", y="", note=note)


def _several(specs: object, noun: str) -> list[object]:
    """One component or several, as a list that is not empty."""
    found = as_list(specs)
    if not found:
        raise OptionError(f"There are no {noun} to compare. Name at least one.")
    return found


def _refuse_tests_among(classes: list[object]) -> None:
    """`compare(["drdr"])` reads well, but its first argument takes function classes."""
    for spec in classes:
        if isinstance(spec, str) and not spec.startswith("causaldose:"):
            name = parse(spec).name
            kinds = {entry.kind for entry in REGISTRY.entries() if entry.name == name}
            if "test" in kinds and "function-class" not in kinds:
                raise OptionError(
                    f"{name!r} is a test, not a function class. To compare tests, list them in "
                    f"{option('method')}."
                )


def _notes(tests: Sequence[TestResult]) -> list[str]:
    """What a reader of the table must know."""
    said = ["Statistics of different classes or tests are not comparable.", CAUTION]
    floored = [test for test in tests if is_least(test)]
    return [f"Some rows have {pvalue_phrase(floored[0])}.", *said] if floored else said


def _title(tests: Sequence[TestResult]) -> str:
    """What was tested."""
    return f"Tests of {_null(tests[0])}"


def _row_names(tests: Sequence[TestResult]) -> list[str]:
    """A short name for each row: its class, and its test unless the classes tell them apart."""
    rows = [row_of(test) for test in tests]
    if len({row["method"] for row in rows}) == 1:
        return [row["function_class"] or row["method"] for row in rows]
    return [", ".join(filter(None, [row["method"], row["function_class"]])) for row in rows]


def _pvalue(test: TestResult) -> str:
    """The p-value alone. A formula's can be too small to write without an exponent."""
    return words.probability(test.pvalue) if test.n_resamples else f"{test.pvalue:.4g}"


def _null(test: TestResult) -> str:
    if test.null == "parallel":
        return f"parallel curves by {test.provenance.settings['by']}"
    return "no effect" if test.null == "no-effect" else f"a {test.null} curve"


def _interval(test: TestResult) -> tuple[float, float]:
    """Exact limits, since a small p-value rests on a handful of draws."""
    from scipy.stats import binomtest

    exceeding = max(round(test.pvalue * (1 + test.n_resamples)) - 1, 0)
    low, high = binomtest(exceeding, test.n_resamples).proportion_ci()
    return float(low), float(high)
