"""A study's results: from its stored records to its tables."""

import itertools
import math
import os
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import attrs
import numpy as np

from causaldose.render import markup
from causaldose.study import columns, measures, paper
from causaldose.study.columns import OF_ONE_NUMBER, STRONG, frame
from causaldose.study.factors import agree, key_of
from causaldose.study.manifest import Manifest, scenario_factors
from causaldose.study.spec import figure_options
from causaldose.study.store import Record, Task, read_manifest, read_records, unpack

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_TIMES = ("fit_seconds", "test_seconds", "band_seconds", "estimate_seconds")
_WIDTHS = ("width", "median_width", "central_width")


@attrs.frozen(eq=False, kw_only=True)
class StudyResult:
    """The tables of a simulation study. Each has a column for every factor, after `scenario`.

    Attributes
    ----------
    folder
        Where the study is stored.
    complete
        Whether every replicate that was last asked for is finished.
    replicates
        A row for each `scenario`, `n`, `method` and `replicate`, from 0: `seed`, `null_true`,
        `statistic`, `pvalue`, `rejected`, `member`, `covered`, `empty_band`, `width`, `roughness`,
        `fit_seconds`, `test_seconds`, `band_seconds`, `failed`, `errors`, `warnings`, `rmse`,
        `pointwise_coverage`, `central_width`, `excludes_flat`, `excludes_flat_if_strong`,
        `causaldose_warning`, `silent_rejection`, `median_width`, and the steps that were `skipped`
        and why. An estimand adds `estimate_seconds`, `estimate_covered` and, if it is one number,
        `estimate`, `std_error`, `lower` and `upper`.
    summary
        A row for each `scenario`, `n` and `method`. The counts are `replicates`, `failures`,
        `warned`, `tests`, `bands` and `empty_bands`. The settings are `measure` ("size" or
        "power"), `alpha`, `target` and `level`. The estimates, each with its Monte Carlo error in a
        `_se` column, are `rejection_rate`, `coverage`, `width`, `seconds`, `bias`, `rmse`,
        `pointwise_coverage`, `central_width`, `excludes_flat`, `excludes_flat_if_strong`,
        `warning_rate`, `silent_rejection_rate` and `median_width`. A rate of 0 or 1 has an error
        of 0. `skipped` names the adjustments that were asked for and did not run.
    bands
        The median band of each, with a row for each `dose`: `target`, `reference`, `truth`,
        `lower`, `estimate`, `upper`, and how many `bands` reach the dose.
    estimates
        A row for each number of each method's `estimand`: its `name`, the `level`, how many
        `estimates` there are, and the `truth_source`. These have a Monte Carlo error in a `_se`
        column: `truth`, `bias`, `rmse`, `std_error`, `coverage`, `width` and, for several numbers,
        `simultaneous_coverage` and `simultaneous_width`.
    differences
        A row for each `scenario`, `n` and `method`, less the study's `baseline`; empty without
        one. With their paired Monte Carlo errors in `_se` columns, the differences are
        `rejection_rate`, `coverage`, `width`, `median_width`, `central_width` and, for an
        estimand's simultaneous limits, `estimate_coverage` and `estimate_width`. Each is over the
        replicates in which both methods gave that measure. `tests`, `bands` and `estimates` count
        those pairs, `replicates` all pairs, and `failures` those in which either method failed.
        Where some fail, a difference can therefore depart from that of the summary's two rows.

    Notes
    -----
    Rates leave out the replicates that failed. The measures of a test or band are these:

    - `rejection_rate` is the rate of p <= `alpha`. It is a size if the method's null is true in the
      scenario. A flat curve does not make "no-effect" true if the effect differs between people, as
      it does in `nonlinear` and the paper's settings.
    - `coverage` is how often a band holds the truth at all of its doses. An empty band counts as a
      miss, and has no width. For "centered", the truth is centered on the replicate's doses, with
      the scenario's weights even if the method ignores them.
    - `pointwise_coverage` is the share of doses whose pointwise interval holds the truth.
    - `width` is averaged over the band's doses, and `central_width` over the central 95% of rows,
      if the band reaches them. An infinite limit makes these infinite. `median_width` is the median
      over the replicates of each band's median width, and stays finite if most limits are.
    - `bias` and `rmse` are the estimate's absolute bias and root mean squared error, averaged over
      the doses. With R replicates, noise alone gives a `bias` near 0.8 `rmse` / sqrt(R).
    - `excludes_flat` is the share of bands that hold no flat curve. `excludes_flat_if_strong` is
      the same among replicates whose test has p < 0.002, which takes at least 500 resamples.
    - `warning_rate` is the share of analyses that warn, and `silent_rejection_rate` the share of
      tests that reject with no warning.
    - `seconds` is processor time. A shared fit counts in full for each method.

    An estimand's `bias` has a sign, and its `std_error` is the mean of the reported ones. `bands`
    has the doses that at least half of the bands reach.

    Examples
    --------
    >>> import tempfile
    >>> linear = {"outcome_learner": "glm", "exposure_learner": "normal"}
    >>> methods = [{"label": "linear", "fit": linear, "test": {}}]
    >>> study = dict(seed=1, replicates=2, sample_sizes=[100], scenarios=["setting-1"])
    >>> from causaldose.study import run_study
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = run_study(study | {"methods": methods}, output=folder, n_jobs=1)
    >>> result.summary[["scenario", "n", "method", "tests", "measure"]]
        scenario    n  method  tests measure
    0  setting-1  100  linear      2    size
    """

    folder: Path
    complete: bool
    replicates: "pd.DataFrame" = attrs.field(repr=False)
    summary: "pd.DataFrame" = attrs.field(repr=False)
    bands: "pd.DataFrame" = attrs.field(repr=False)
    estimates: "pd.DataFrame" = attrs.field(
        repr=False, factory=lambda: frame([], columns.ESTIMATES, {})
    )
    differences: "pd.DataFrame" = attrs.field(
        repr=False, factory=lambda: frame([], columns.DIFFERENCES, {})
    )
    _manifest: Manifest = attrs.field(repr=False, factory=dict)

    def figure(
        self,
        measure: str | None = None,
        *,
        against: str | None = None,
        xlabel: str | None = None,
        width: float | str | None = None,
    ) -> "Figure":
        """Draw a measure against a factor or n, with a line for each method, for a journal.

        The scenarios, and their other factors and sample sizes, get a panel each. Bars reach 1.96
        Monte Carlo errors. The study file's `figure` gives the options' defaults.

        Parameters
        ----------
        measure
            "power", "coverage", or any column of `summary` or `estimates` that has an error. By
            default the power if the study has tests, and else the coverage.
        against
            "n" or a factor. By default the last factor whose levels are numbers, or else n if
            it varies, or else the last factor.
        xlabel
            The label of that axis.
        width
            "single" (85 mm), "double" (174 mm), or inches. By default one panel is single.

        Returns
        -------
        A Matplotlib figure. `savefig` writes it, and `get_label` gives a caption.

        Examples
        --------
        >>> import tempfile
        >>> from causaldose.study import run_study
        >>> study = dict(seed=1, replicates=2, sample_sizes=[100], factors={"effect": [0, 1]})
        >>> study["scenarios"] = ["paper(effect={effect})"]
        >>> study["methods"] = [{"label": "default", "test": {}}]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result = run_study(study, output=folder, n_jobs=1)
        >>> result.figure("power", against="effect").axes[0].get_xlabel()
        'Effect'
        """
        from causaldose.study import chart

        given = {"measure": measure, "against": against, "xlabel": xlabel, "width": width}
        asked = self._manifest.get("figure", {}) | {k: v for k, v in given.items() if v is not None}
        options = figure_options(asked, columns.factors_in(self.summary))
        shown, *_ = paper.measured(self.summary, self.estimates, options.pop("measure", None))
        return chart.draw(shown, scenario_factors(self._manifest), **options)

    def to_latex(self, measure: str | None = None) -> str:
        r"""Tables for a paper, with a column for each method. They need booktabs.

        Parameters
        ----------
        measure
            As for `figure`. By default there are tables of the power, coverage and width, as far
            as the study has them. With a baseline, a table of differences follows each.

        Examples
        --------
        >>> import tempfile
        >>> from causaldose.study import run_study
        >>> study = dict(seed=1, replicates=2, sample_sizes=[100], scenarios=["setting-2"])
        >>> study["methods"] = [{"label": "default", "test": {}}]
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     result = run_study(study, output=folder, n_jobs=1)
        >>> r"\caption{Power}" in result.to_latex()
        True
        """
        shown = paper.measured(self.summary, self.estimates, measure)
        return markup.latex(paper.tables(shown, self.differences))


def load_study(folder: str | os.PathLike[str]) -> StudyResult:
    """Summarize a study's folder, even while the study runs. It needs none of its plugins.

    Parameters
    ----------
    folder
        The output folder of `run_study` or `causaldose study`, of this or an earlier release.
        Nothing in it is changed. Measures that it did not record are empty.

    Raises
    ------
    DataError
        If the folder holds no study, a damaged one, or one in a later format.

    Examples
    --------
    >>> import tempfile
    >>> from causaldose.study import run_study
    >>> methods = [{"label": "default", "test": {}}]
    >>> study = dict(seed=1, replicates=500, sample_sizes=[100], scenarios=["setting-1"])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     _ = run_study(study | {"methods": methods}, output=folder, n_jobs=1, max_minutes=0)
    ...     load_study(folder).complete
    False
    """
    path = Path(folder)
    manifest = read_manifest(path)
    cells = _read_cells(path, manifest)
    factors = manifest.get("factors", {})
    replicates = (row for cell in cells for row in _replicate_rows(cell))
    summary = (_summary_row(cell, manifest["design"]["alpha"]) for cell in cells)
    estimates = (row for cell in cells for row in _estimate_rows(cell))
    differences = _difference_rows(cells, manifest.get("baseline"))
    return StudyResult(
        folder=path,
        complete=all(len(cell.rows) == manifest["replicates"] for cell in cells),
        replicates=frame(replicates, columns.REPLICATES, factors),
        summary=frame(summary, columns.SUMMARY, factors),
        bands=frame((row for cell in cells for row in _band_rows(cell)), columns.BANDS, factors),
        estimates=frame(estimates, columns.ESTIMATES, factors),
        differences=frame(differences, columns.DIFFERENCES, factors),
        manifest=manifest,
    )


@attrs.frozen(eq=False)
class _Cell:
    """One method on one scenario and sample size: what is true, and a row for each replicate."""

    place: tuple[str, int]  # cells of one place see the same data
    labels: Record
    facts: dict[str, Any]
    rows: list[Record] = attrs.field(factory=list)

    def column(self, key: str) -> list[Any]:
        """The values of the replicates that recorded this one."""
        return [row[key] for row in self.rows if key in row]

    @property
    def measure(self) -> str | None:
        """What its rate of rejections is."""
        return {None: None, True: "size", False: "power"}[self.facts["null_true"]]


def _read_cells(folder: Path, manifest: Manifest) -> list[_Cell]:
    """The cells and their rows in the study's order, whatever order they were stored in."""
    cells = {}
    for scenario, methods in manifest["facts"].items():
        for n in manifest["design"]["sample_sizes"]:
            for method, facts in methods.items():
                labels = {"scenario": scenario, "n": n, "method": method}
                labels |= manifest.get("scenarios", {}).get(scenario, {})
                labels |= manifest.get("methods", {}).get(method, {})
                cells[scenario, n, method] = _Cell((scenario, n), labels, facts)
    records: dict[Task, Record] = {}
    for record in read_records(folder):  # a method that was added later has lines of its own
        records.setdefault(Task.of(record), record)["methods"] |= record["methods"]
    for task in sorted(task for task in records if task.replicate < manifest["replicates"]):
        for method, row in records[task]["methods"].items():
            if method not in manifest["facts"][task.scenario]:  # added since the manifest was read
                continue
            row |= {"replicate": task.replicate, "seed": records[task]["seed"]}
            row |= {key: math.inf for key in _WIDTHS if key in row and row[key] is None}
            if found := row.get("estimates"):
                row["estimate_covered"] = all(found["simultaneous_covered"])
                widths = np.subtract(found["simultaneous_upper"], found["simultaneous_lower"])
                row["estimate_width"] = widths.mean()
            if "pvalue" in row:
                row["rejected"] = row["pvalue"] <= manifest["design"]["alpha"]
                if "test_cautioned" in row:
                    row["silent_rejection"] = row["rejected"] and not row["test_cautioned"]
                if "excludes_flat" in row and row["pvalue"] < STRONG:
                    row["excludes_flat_if_strong"] = row["excludes_flat"]
            cells[task.scenario, task.n, method].rows.append(row)
    return list(cells.values())


def _replicate_rows(cell: _Cell) -> Iterator[Record]:
    """A row for each replicate, the failed ones included."""
    for stored in cell.rows:
        row = {key: value for key, value in stored.items() if key in columns.REPLICATES}
        row |= cell.labels | {"null_true": cell.facts["null_true"]}
        row["failed"] = "errors" in stored
        row["empty_band"], row["causaldose_warning"] = stored.get("empty"), stored.get("cautioned")
        row |= {key: " | ".join(stored[key]) for key in ("errors", "warnings") if key in stored}
        if "skipped" in stored:
            row["skipped"] = " | ".join(f"{step}: {why}" for step, why in stored["skipped"].items())
        if found := stored.get("estimates"):
            row |= {key: found[key][0] for key in OF_ONE_NUMBER if len(found[key]) == 1}
        yield row


def _summary_row(cell: _Cell, alpha: float) -> Record:
    """Rates are over the replicates that gave an answer; the others are counted beside them."""
    widths, central = cell.column("width"), cell.column("central_width")
    times = [sum(row.get(key, 0) for key in _TIMES) for row in cell.rows if "errors" not in row]
    row = cell.labels | {
        "replicates": len(cell.rows),
        "failures": len(cell.column("errors")),
        "warned": len(cell.column("warnings")),
        "tests": len(cell.column("rejected")),
        **measures.rate("rejection_rate", cell.column("rejected")),
        "bands": len(cell.column("covered")),
        "empty_bands": sum(cell.column("empty")),
        **measures.rate("coverage", cell.column("covered")),
        **measures.mean("width", widths),
        **measures.median("median_width", cell.column("median_width")),
        **measures.mean("seconds", times),
        **measures.bias(cell.column("error")),
        **measures.rmse(cell.column("rmse")),
        **measures.mean("pointwise_coverage", cell.column("pointwise_coverage")),
        # Bands that reach the central doses only by luck are no fair sample.
        **measures.mean("central_width", central if len(central) == len(widths) else []),
        **measures.rate("excludes_flat", cell.column("excludes_flat")),
        **measures.rate("excludes_flat_if_strong", cell.column("excludes_flat_if_strong")),
        **measures.rate("warning_rate", cell.column("cautioned")),
        **measures.rate("silent_rejection_rate", cell.column("silent_rejection")),
    }
    if cell.measure is not None:
        row |= {"measure": cell.measure, "alpha": alpha}
    if skipped := Counter(step for steps in cell.column("skipped") for step in steps):
        row["skipped"] = ", ".join(
            step if count == len(cell.rows) else f"{step} (in {count:,})"
            for step, count in skipped.items()
        )
    if band := cell.facts["band"]:
        row |= {"target": band["target"], "level": band["level"]}
    return row


def _difference_rows(cells: list[_Cell], baseline: Record | None) -> Iterator[Record]:
    """Each method less the baseline, at the same levels of the factors that it leaves open."""
    if baseline is None:
        return
    pinned = {name: x for name, x in baseline.items() if name != "method"}
    named = {"baseline": key_of(baseline["method"], pinned)}
    bases = [cell for cell in cells if baseline.items() <= cell.labels.items()]
    for cell, base in itertools.product(cells, bases):
        left_open = {name: x for name, x in base.labels.items() if name not in baseline}
        if base.place == cell.place and cell not in bases and agree(left_open, cell.labels):
            yield left_open | cell.labels | named | _difference_row(cell, base)


def _difference_row(cell: _Cell, base: _Cell) -> Record:
    """A replicate counts for a measure only if both methods gave it, as a pair needs both."""
    others = {row["replicate"]: row for row in base.rows}
    pairs = [(row, others[row["replicate"]]) for row in cell.rows if row["replicate"] in others]

    def both(key: str) -> tuple[list[float], list[float]]:
        whole = [pair for pair in pairs if key in pair[0] and key in pair[1]]
        return [float(own[key]) for own, _ in whole], [float(other[key]) for _, other in whole]

    def gaps(key: str) -> list[float]:
        return [own - other for own, other in zip(*both(key), strict=True)]

    central = gaps("central_width")
    row: Record = {
        "replicates": len(pairs),
        "failures": sum("errors" in own or "errors" in other for own, other in pairs),
        "tests": len(gaps("rejected")),
        "bands": len(gaps("covered")),
        "estimates": len(gaps("estimate_covered")),
        **measures.mean("rejection_rate", gaps("rejected")),
        **measures.mean("coverage", gaps("covered")),
        **measures.mean("width", gaps("width")),
        **measures.median("median_width", *both("median_width")),
        **measures.mean("central_width", central if len(central) == len(gaps("width")) else []),
        **measures.mean("estimate_coverage", gaps("estimate_covered")),
        **measures.mean("estimate_width", gaps("estimate_width")),
    }
    if cell.measure and base.measure:  # their nulls may differ
        row["measure"] = " less ".join(dict.fromkeys([cell.measure, base.measure]))
    return row


def _band_rows(cell: _Cell) -> Iterator[Record]:
    """The median of each limit, at the doses that at least half of the bands reach."""
    lines = np.array([unpack(text).reshape(3, -1) for text in cell.column("band")])
    if not len(lines):
        return
    band = cell.facts["band"]
    reach = (~np.isnan(lines[:, 0])).sum(axis=0)  # an infinite limit is a limit
    for k in np.flatnonzero(2 * reach >= len(lines)):
        lower, estimate, upper = np.nanmedian(lines[:, :, k], axis=0)
        row = cell.labels | {"target": band["target"], "reference": band["reference"]}
        row |= {"dose": band["dose"][k], "truth": band["truth"][k], "bands": reach[k]}
        yield row | {"lower": lower, "estimate": estimate, "upper": upper}


def _estimate_rows(cell: _Cell) -> Iterator[Record]:
    """A row for each number of the estimand. The bias's error counts that of the truth."""
    if not (found := cell.column("estimates")):
        return
    facts = cell.facts["estimate"]
    for k, (truth, truth_se) in enumerate(zip(facts["truth"], facts["error"], strict=True)):
        own = {key: np.array([x[key][k] for x in found]) for key in found[0]}
        row = cell.labels | {"estimand": facts["estimand"], "name": own["name"][0]}
        row |= {"estimates": len(found), "level": facts["level"]}
        row |= {"truth": truth, "truth_se": truth_se, "truth_source": facts["source"]}
        errors = own["estimate"] - truth
        row |= measures.mean("bias", errors) | measures.rmse(errors)
        if "bias_se" in row:
            row["bias_se"] = math.hypot(row["bias_se"], truth_se)
        row |= measures.mean("std_error", own["std_error"])
        row |= measures.rate("coverage", own["covered"].tolist())
        row |= measures.mean("width", own["upper"] - own["lower"])
        if len(facts["truth"]) > 1:
            row |= measures.rate("simultaneous_coverage", cell.column("estimate_covered"))
            widths = own["simultaneous_upper"] - own["simultaneous_lower"]
            row |= measures.mean("simultaneous_width", widths)
        yield row
