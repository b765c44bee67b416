"""The flags that the commands on a table share: the file, how to read it, and the fit."""

import contextlib
import functools
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Annotated, Any

import attrs
import numpy as np
from typer import Argument

from causaldose.api.entry import Check, FitOptions, run_fit
from causaldose.cli import flags
from causaldose.cli.flags import flag
from causaldose.data.cells import to_levels
from causaldose.data.outcome import as_outcome, roles_of
from causaldose.data.roles import EXPOSURES, ROLE_NAMES, SEVERAL_EXPOSURES, Roles
from causaldose.errors import DataError, OptionError
from causaldose.options import check_count
from causaldose.questions.recipes import Recipe, recipe_named
from causaldose.questions.state import FitState
from causaldose.tables.column import Column
from causaldose.tables.text import find, fold, listing, to_number

_READING = ("encoding", "delimiter", "decimal", "thousands", "header_row", "sheet")
_LISTS = ("covariates", "categorical", "fixed_effects")  # roles of any number of columns
_AS_GIVEN = ("outcome_learner", "exposure_learner", "missing", "prevalence", "recipe")
_NUMBERS_OR_WORDS = ("folds", "repeats", "grid", "max_ratio")


@attrs.frozen(kw_only=True)
class Source:
    """The arguments of `read_table` and `fit`, as the command line gives them."""

    file: Annotated[
        str, Argument(metavar="FILE", help="CSV, a workbook, Parquet, R, Stata, SAS or SPSS.")
    ]
    outcome: Annotated[str, flag("COLUMN", "The outcome, or a kind of outcome with its arguments.")]
    exposure: Annotated[str, flag("COLUMN", "The dose.")]
    exposure_order: Annotated[
        list[str] | None,
        flag("A,B,C", "The labels of a dose that is text, from lowest to highest."),
    ] = None
    covariates: Annotated[
        list[str] | None,
        flag("A,B,C", "What to adjust for. Quote a name with a comma: 'age,\"weight, kg\"'."),
    ] = None
    categorical: Annotated[
        list[str] | None, flag("A,B", "Numeric covariates to treat as categories.")
    ] = None
    weights: Annotated[str | None, flag("COLUMN", "Sampling weights.")] = None
    frequency_weights: Annotated[
        str | None, flag("COLUMN", "How many identical rows each one stands for.")
    ] = None
    cluster: Annotated[
        list[str] | None, flag("COLUMN", "Cluster labels. Give two, as A,B, to cluster both ways.")
    ] = None
    strata: Annotated[str | None, flag("COLUMN", "A survey's strata.")] = None
    subset: Annotated[
        str | None, flag("COLUMN", "True for the rows to analyze, such as a survey's domain.")
    ] = None
    prevalence: Annotated[
        float | None, flag("X", "For a case-control sample: the population's share of cases.")
    ] = None
    person_time: Annotated[
        str | None, flag("COLUMN", "Time at risk: the outcome is a count, and the curve a rate.")
    ] = None
    fixed_effects: Annotated[
        list[str] | None, flag("A,B", "Units, periods or other groups that each get an intercept.")
    ] = None
    exposure_range: Annotated[
        str | None, flag("LOW,HIGH", "Leave out other doses. Either end may be empty, as in ',20'.")
    ] = None
    missing: Annotated[
        str | None,
        flag("raise|drop|adjust", "Refuse missing values (default), drop, or weight and impute."),
    ] = None
    imputation: Annotated[
        str | None, flag("COLUMN", "What numbers your stacked imputations, such as .imp or _mi_m.")
    ] = None
    seed: Annotated[
        int | None, flag("N", "Fixes everything. By default one is drawn and shown.")
    ] = None
    recipe: Annotated[str | None, flag("default|minimal|paper", "A named set of defaults.")] = None
    outcome_learner: Annotated[
        str | None, flag("NAME", "Such as stack (default), glm or lightgbm.")
    ] = None
    exposure_learner: Annotated[
        str | None, flag("NAME", "Such as stack, normal or randomized.")
    ] = None
    folds: Annotated[
        str | None,
        flag("N|NAME", "Cross-fitting folds (by default 2 to 5; 1 for none), or a scheme."),
    ] = None
    repeats: Annotated[
        str | None,
        flag("auto|N", "How many times to cross-fit; auto is 1, or 5 if a few rows weigh much."),
    ] = None
    grid: Annotated[
        str | None, flag("N|exact", "About how many doses to predict every row at; 30 by default.")
    ] = None
    max_ratio: Annotated[
        str | None,
        flag("auto|none|X", "Only truncate the density ratio at X, or adjust nothing."),
    ] = None
    adjustments: Annotated[
        list[str] | None, flag("A,B|none", "In place of --max-ratio: the steps that mend the fit.")
    ] = None
    jobs: Annotated[int | None, flag("N", "Threads; -1 for every core.")] = None
    progress: Annotated[
        bool | None,
        flags.switch("--progress/--no-progress", "By default, shown for slow work on a terminal."),
    ] = None
    encoding: Annotated[
        str | None,
        flag("NAME", "The file's text encoding, such as cp1250."),
    ] = None
    delimiter: Annotated[
        str | None, flag("CHAR", "The character between fields, or tab or space.")
    ] = None
    decimal: Annotated[str | None, flag("CHAR", "The decimal mark.")] = None
    thousands: Annotated[str | None, flag("CHAR", "The thousands separator.")] = None
    header_row: Annotated[
        int | None, flag("N", "The line with the column names, counted from 1.")
    ] = None
    sheet: Annotated[str | None, flag("NAME|N", "The workbook's sheet.")] = None
    na_values: Annotated[
        list[str] | None,
        flag("A,B", "More marks or value labels for a missing value, such as -99."),
    ] = None

    def defaults(self) -> Recipe:
        """The recipe, which also has the defaults of the test and the band."""
        return recipe_named("default" if self.recipe is None else self.recipe)

    def fit(self, check: Check) -> FitState:
        """Read the data, let `check` refuse what it must, and fit."""
        return run_fit(*self.arguments({}), check)

    def arguments(self, estimand_roles: Mapping[str, Any]) -> tuple[Any, Roles, FitOptions]:
        """The table of the columns that have a role, here or for an estimand; and the options."""
        options = self._options()
        lists = {
            name: flags.items(f"--{name.replace('_', '-')}", getattr(self, name) or ())
            for name in _LISTS
        }
        single = self._given(x for x in ROLE_NAMES if x not in (*_LISTS, "cluster"))
        own = roles_of(as_outcome(self.outcome, self.person_time))
        others = [name for role, name in single.items() if role not in ("outcome", "person_time")]
        names = [*own.values(), *others, *lists["covariates"], *lists["fixed_effects"]]
        for role, named in estimand_roles.items():
            names += named if role == EXPOSURES else [named]
        try:
            table, clusters = self._read(names)
        except DataError:
            self._refuse_several_exposures()
            raise
        if self.exposure_order:
            if self.exposure is None:
                raise OptionError(
                    "--exposure-order needs --exposure. Recode the others as numbers."
                )
            order = flags.items("--exposure-order", self.exposure_order)
            dose = table.columns[find(self.exposure, list(table.columns))]
            table[dose] = _ordered(table[dose], order)
        roles = {"exposure": None, **single, **lists, "cluster": clusters or None}
        return table, Roles(**roles), options

    def _refuse_several_exposures(self) -> None:
        """Say where to turn if --exposure is no column, but lists some."""
        names = flags.items("--exposure", [self.exposure or ""])
        if len(names) > 1 and self._can_read(names) and not self._can_read([str(self.exposure)]):
            raise OptionError(f"--exposure lists {len(names)} columns. {SEVERAL_EXPOSURES}")

    def _can_read(self, names: list[str]) -> bool:
        with contextlib.suppress(DataError):
            return bool(self._read(names))
        return False

    def _read(self, names: list[str]) -> tuple[Any, list[str]]:
        """These columns and the clusters'. One cluster's own name may hold a comma or a quote."""
        from causaldose.tables.read import read_table

        def read(clusters: list[str]) -> tuple[Any, list[str]]:
            marks = flags.items("--na-values", self.na_values) if self.na_values else None
            columns = dict.fromkeys([*names, *clusters])
            options = self._given(_READING)
            return read_table(self.file, columns=columns, na_values=marks, **options), clusters

        whole = list(self.cluster or ())
        if any(mark in name for name in whole for mark in ',"'):
            with contextlib.suppress(DataError):
                return read(whole)
        return read(flags.items("--cluster", whole))

    def _options(self) -> FitOptions:
        """The options of the fit, from their text."""
        seed = None if self.seed is None else check_count("seed", self.seed, 0)
        options = self._given(_AS_GIVEN)
        for name, text in self._given(_NUMBERS_OR_WORDS).items():
            options[name] = flags.number_or_word(text)
        if self.max_ratio is not None and self.max_ratio.casefold() == "none":
            options["max_ratio"] = None
        if self.adjustments:
            steps = flags.components(self.adjustments)
            options["adjustments"] = [] if steps == ["none"] else steps
        if self.exposure_range is not None:
            options["exposure_range"] = flags.dose_range(self.exposure_range)
        return FitOptions(**options, n_jobs=self.jobs, progress=self.progress, rng=seed)

    def _given(self, names: Iterable[str]) -> dict[str, Any]:
        """Those of these flags that were given, by name."""
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}


@attrs.frozen(kw_only=True)
class EstimandSource(Source):
    """The same, for a command whose estimand may name the exposures."""

    exposure: Annotated[
        str | None, flag("COLUMN", "The dose, unless the estimand names its own.")
    ] = None  # type: ignore[assignment]


def _ordered(dose: Any, order: list[str]) -> Any:
    """The column as ordered categories. As elsewhere, case and spacing do not matter."""
    import pandas as pd

    found = to_levels(Column(str(dose.name), dose.to_numpy(object, na_value=None)))
    rank = {fold(label): k for k, label in enumerate(order)}
    if all(to_number(label) is not None for label in found.labels):
        raise OptionError(
            f"{dose.name!r} holds numbers, which have an order. Drop --exposure-order."
        )
    if len(rank) < len(order) or not all(fold(label) in rank for label in found.labels):
        raise OptionError(
            f"--exposure-order must list each label of {dose.name!r} once: {listing(found.labels)}."
        )
    # A missing cell has the code -1, which picks the last entry and so stays -1.
    codes = np.array([*(rank[fold(label)] for label in found.labels), -1])[found.codes]
    return pd.Categorical.from_codes(codes, pd.Index(order), ordered=True)


def with_source(command: Callable[..., None]) -> Callable[..., None]:
    """Show typer the fields of `Source` in place of the command's parameter `source`."""
    kind = command.__annotations__["source"]
    declared = inspect.signature(kind).parameters
    shared = {name: declared[name] for name in attrs.fields_dict(Source)}
    own = [p for p in inspect.signature(command).parameters.values() if p.name != "source"]
    # In the help, the flags that few people need come last.
    split = list(shared).index("recipe")
    parameters = list(shared.values())
    ordered = [*parameters[:split], *own, *parameters[split:]]

    @functools.wraps(command)
    def spliced(**arguments: Any) -> None:
        command(source=kind(**{name: arguments.pop(name) for name in shared}), **arguments)

    spliced.__signature__ = inspect.Signature(ordered)  # type: ignore[attr-defined]
    spliced.__annotations__ = {parameter.name: parameter.annotation for parameter in ordered}
    return spliced
