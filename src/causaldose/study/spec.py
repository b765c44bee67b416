"""A study as its file states it: the keys, their types, and nothing resolved yet."""

import inspect
import math
import os
import tomllib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import attrs
import numpy as np

from causaldose.api.entry import fit
from causaldose.api.fit import Fit
from causaldose.api.scenario_data import IGNORABLE
from causaldose.core.component import describe
from causaldose.errors import OptionError, suggest
from causaldose.limits import MIN_ROWS
from causaldose.options import check_choice, check_count, check_number
from causaldose.questions.choices import check_level
from causaldose.render.canvas import check_journal_options
from causaldose.study.columns import MEASURES
from causaldose.study.factors import Factors, Levels, checked_levels, crossed, key_of, named

FORMAT_VERSION = 1
MAX_REPLICATES = 1_000_000
MAX_SAMPLE_SIZE = 10_000_000

Source = str | os.PathLike[str] | Mapping[str, Any]
Options = dict[str, Any]

_REQUIRED = ("seed", "replicates", "sample_sizes", "scenarios", "methods")
_OPTIONAL = ("format_version", "title", "alpha", "level", "factors", "baseline", "figure")
# The questions that a method may ask of its fit, and the options that a study adds to each.
_QUESTIONS = {"test": ["oracle"], "band": ["oracle"], "estimate": []}
_METHOD_KEYS = ("label", "fit", *_QUESTIONS, "true_nuisances", "nuisances", "ignore")
_NUISANCES = ("outcome_mean", "density")
_RATES = {"true": math.inf, "wrong": 0.0}  # a nuisance's error is of order n^-rate
_SET_BY_STUDY = {
    *("self", "data", "outcome", "exposure", "covariates", "weights", "cluster"),
    *("fixed_effects", "strata", "person_time", "imputation", "frequency_weights", "subset"),
    *("n_jobs", "progress", "rng"),
}


@attrs.frozen(eq=False, kw_only=True)
class Method:
    """The options of one method's calls. `test`, `band` or `estimate` is None where it has none.

    Planning makes a copy for each scenario, with every default filled in and with a `fit_key`.
    Methods with the same key share a fit. `name` is the file's label, which `label` follows with
    the `levels` of any factors. `nuisances` has the rate of each one's error.
    """

    label: str
    name: str
    levels: Levels
    fit: Options
    test: Options | None = None
    band: Options | None = None
    estimate: Options | None = None
    true_nuisances: tuple[str, ...]
    nuisances: dict[str, float]
    ignore: tuple[str, ...]
    fit_key: str = ""

    @property
    def calls(self) -> dict[str, Options]:
        """The options of the fit and of each question that is asked, by the call's name."""
        calls = {"fit": self.fit, "test": self.test, "band": self.band, "estimate": self.estimate}
        return {name: options for name, options in calls.items() if options is not None}


@attrs.frozen(eq=False, kw_only=True)
class Setting:
    """A scenario, as a name or an object: the file's `template`, at the `levels` of its factors."""

    name: str
    levels: Levels
    template: object
    scenario: object


@attrs.frozen(eq=False, kw_only=True)
class Study:
    """The contents of a study file, with a scenario or method for each level of its factors."""

    title: str
    seed: int
    replicates: int
    sample_sizes: tuple[int, ...]
    alpha: float
    level: float
    scenarios: dict[str, Setting]
    methods: tuple[Method, ...]
    factors: Factors
    baseline: Options | None
    figure: Options


@contextmanager
def within(place: str) -> Iterator[None]:
    """Say where in the study an option error lies."""
    try:
        yield
    except OptionError as error:
        raise OptionError(f"{place}: {error}") from error.__cause__


def read_study(source: Source) -> Study:
    """Read a TOML file, or a dict with the same keys."""
    if isinstance(source, Mapping):
        return _study({"format_version": FORMAT_VERSION, **source}, "Simulation study")
    if not isinstance(source, str | os.PathLike):
        raise OptionError(f"A study is a TOML file's path or a dict, not {describe(source)}.")
    path = Path(source)
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise OptionError(f"Cannot read the study file {path}: {error.strerror}.") from None
    except (UnicodeDecodeError, tomllib.TOMLDecodeError) as error:
        raise OptionError(f"The study file {path} is not TOML in UTF-8: {error}.") from None
    with within(str(path)):
        return _study(table, path.stem)


def options_of(call: Callable[..., Any], value: object, place: str, *extra: str) -> Options:
    """Check a table of options against those of `call` that a study leaves open."""
    names = [name for name in inspect.signature(call).parameters if name not in _SET_BY_STUDY]
    return _table(value, place, [*names, *extra])


def figure_options(value: object, factors: Sequence[str]) -> Options:
    """The options of `StudyResult.figure`, checked as far as they can be without results."""
    options = _table(value, "figure", ("measure", "against", "xlabel", "width"))
    check_choice("measure", options.get("measure", "power"), ("power", *MEASURES))
    check_choice("against", options.get("against", "n"), ("n", *factors))
    check_journal_options(options.get("width"), xlabel=options.get("xlabel"))
    return options


def _study(source: Mapping[str, Any], title: str) -> Study:
    version = source.get("format_version")
    if version is not None and (type(version) is not int or version != FORMAT_VERSION):
        raise OptionError(
            f"format_version is {version!r}, and this causaldose reads {FORMAT_VERSION}. "
            "Correct it, or upgrade causaldose."
        )
    table = _table(source, "the study", _REQUIRED + _OPTIONAL, _REQUIRED)
    if version is None:
        raise OptionError(f"Start the file with the line: format_version = {FORMAT_VERSION}")
    sizes = [
        check_count("Each of sample_sizes", n, MIN_ROWS, MAX_SAMPLE_SIZE)
        for n in _items(table["sample_sizes"], "sample_sizes")
    ]
    factors = _factors(table.get("factors", {}))
    scenarios = list(_settings(table["scenarios"], factors))
    methods = list(_methods(table["methods"], factors))
    used = set().union(*(x.levels for x in scenarios), *(x.levels for x in methods))
    if unused := [name for name in factors if name not in used]:
        if slips := [x for x in named([table["scenarios"], table["methods"]]) if x not in factors]:
            raise OptionError(f"{{{slips[0]}}} is no factor. Did you mean {{{unused[0]}}}?")
        raise OptionError(
            f"No scenario or method uses the factor {unused[0]!r}. Write {{{unused[0]}}} where its "
            'levels belong, as in "paper(effect={effect})". A scenario object needs a name for '
            "that, from causaldose.register."
        )
    _check_distinct("sample size", sizes)
    _check_distinct("scenario label", [key_of(x.name, x.levels) for x in scenarios])
    _check_distinct("method label", [method.label for method in methods])
    return Study(
        title=_text("title", table.get("title", title)),
        seed=check_count("seed", table["seed"], 0),
        replicates=check_count("replicates", table["replicates"], 1, MAX_REPLICATES),
        sample_sizes=tuple(sizes),
        alpha=check_number("alpha", table.get("alpha", 0.05), 0, 1, open_=True),
        level=check_level(table.get("level", 0.95)),
        scenarios={key_of(x.name, x.levels): x for x in scenarios},
        methods=tuple(methods),
        factors=factors,
        baseline=_baseline(table.get("baseline"), methods),
        figure=figure_options(table.get("figure", {}), list(factors)),
    )


def _factors(value: object) -> Factors:
    if not isinstance(value, Mapping):
        raise OptionError(f"Write factors as a table, {{ effect = [0, 0.5, 1] }}, not {value!r}.")
    factors = {}
    for name, levels in value.items():
        factors[name] = checked_levels(name, _items(levels, f"The factor {name}"))
        _check_distinct(f"level of {name}", factors[name])
    return factors


def _baseline(value: object, methods: Sequence[Method]) -> Options | None:
    """The baseline's label under "method", and any levels to which it is held."""
    if value is None:
        return None
    given = dict(value) if isinstance(value, Mapping) else {"method": value}
    names = list(dict.fromkeys(x.name for x in methods))
    check_choice("The baseline's method", given.get("method"), names)
    for method in methods:
        labels = {"method": method.name} | method.levels
        if given.items() <= labels.items():
            return {key: labels[key] for key in given}
    raise OptionError(
        f"No method has the levels of the baseline {given}. Give only factors that it uses, each "
        "at one of its levels."
    )


def _settings(value: object, factors: Factors) -> Iterator[Setting]:
    for item in _items(value, "scenarios"):
        given = item if isinstance(item, Mapping) else {"scenario": item}
        table = _table(given, "a scenario", ("scenario", "label"), ("scenario",))
        template = table["scenario"]
        name = template.strip() if isinstance(template, str) else describe(template)
        name = _text("A scenario's label", table.get("label", name))
        for levels, scenario in crossed(template, factors):
            yield Setting(name=name, levels=levels, template=template, scenario=scenario)


def _methods(value: object, factors: Factors) -> Iterator[Method]:
    for position, item in enumerate(_items(value, "methods"), 1):
        table = _table(item, f"method {position}", _METHOD_KEYS, ("label",))
        name = _text("A method's label", table.pop("label"))
        for levels, filled in crossed(table, factors):
            yield _method(filled, name, levels)


def _method(table: Options, name: str, levels: Levels) -> Method:
    label = key_of(name, levels)
    with within(f"Method {label!r}"):
        asked: dict[str, Any] = {
            call: options_of(getattr(Fit, call), table[call], call, *added)
            for call, added in _QUESTIONS.items()
            if table.get(call) is not None
        }
        if "estimate" in asked and "estimand" not in asked["estimate"]:
            raise OptionError('Add an estimand, as in estimate = { estimand = "slope" }.')
        if not asked:
            raise OptionError(
                "Give it a test, a band or an estimate; test = {} takes the defaults."
            )
        return Method(
            label=label,
            name=name,
            levels=levels,
            fit=options_of(fit, table.get("fit", {}), "fit"),
            true_nuisances=_subset(table, "true_nuisances", _NUISANCES),
            nuisances=_rates(table.get("nuisances", {})),
            ignore=_subset(table, "ignore", IGNORABLE),
            **asked,
        )


def _rates(value: object) -> dict[str, float]:
    """For each nuisance, the rate of its error."""
    rates = {}
    for name, given in _table(value, "nuisances", _NUISANCES).items():
        if isinstance(given, str) and given in _RATES:
            rates[name] = _RATES[given]
        else:
            rates[name] = check_number(f'{name}, if not "true" or "wrong" in quotes,', given, 0)
    return rates


def _table(value: object, place: str, keys: Sequence[str], required: Sequence[str] = ()) -> Options:
    """The value as a dict, if it has only these keys and all that are required."""
    if not isinstance(value, Mapping):
        raise OptionError(f"Write {place} as a table, {{ key = value }}, not {value!r}.")
    for key in value:
        if key not in keys:
            raise OptionError(
                f"There is no key {key!r} in {place}.{suggest(str(key), keys)} "
                f"Valid keys: {', '.join(keys)}."
            )
    if missing := [key for key in required if key not in value]:
        raise OptionError(f"Add {' and '.join(missing)} to {place}.")
    return dict(value)


def _items(value: object, name: str) -> list[Any]:
    items = value.tolist() if isinstance(value, np.ndarray) else value
    if not isinstance(items, list | tuple | range) or not items:
        raise OptionError(f"{name} must be a list with at least one entry, not {value!r}.")
    return list(items)


def _subset(table: Options, key: str, choices: tuple[str, ...]) -> tuple[str, ...]:
    """The choices that are listed under the key, in a fixed order."""
    chosen = table.get(key, ())
    if not isinstance(chosen, list | tuple):
        raise OptionError(f"{key} must be a list, such as {list(choices)}, not {chosen!r}.")
    for item in chosen:
        check_choice(f"Each of {key}", item, choices)
    return tuple(choice for choice in choices if choice in chosen)


def _text(name: str, value: object) -> str:
    if not isinstance(value, str) or not value.strip():
        raise OptionError(f"{name} must be text that is not empty, not {value!r}.")
    return value


def _check_distinct(noun: str, values: Sequence[object]) -> None:
    for k, value in enumerate(values):
        if value in values[:k]:
            raise OptionError(f"The {noun} {value!r} appears twice. Change or remove one.")
