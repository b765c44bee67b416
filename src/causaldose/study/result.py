"""A study's results, read from its folder."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import attrs

from causaldose.study.store import read_manifest, read_records

if TYPE_CHECKING:
    import pandas as pd


@attrs.frozen(eq=False, kw_only=True)
class StudyResult:
    """The tables of a simulation study.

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
        `causaldose_warning` and `silent_rejection`. An estimand adds `estimate_seconds`,
        `estimate_covered` and, if it is one number, `estimate`, `std_error`, `lower` and `upper`.
    summary
        A row for each `scenario`, `n` and `method`. The counts are `replicates`, `failures`,
        `warned`, `tests`, `bands` and `empty_bands`. The settings are `measure` ("size" or
        "power"), `alpha`, `target` and `level`. The estimates, each with its Monte Carlo error in a
        `_se` column, are `rejection_rate`, `coverage`, `width`, `seconds`, `bias`, `rmse`,
        `pointwise_coverage`, `central_width`, `excludes_flat`, `excludes_flat_if_strong`,
        `warning_rate` and `silent_rejection_rate`. A rate of 0 or 1 has an error of 0.
    bands
        The median band of each, with a row for each `dose`: `target`, `reference`, `truth`,
        `lower`, `estimate`, `upper`, and how many `bands` reach the dose.
    estimates
        A row for each number of each method's `estimand`: its `name`, the `level`, how many
        `estimates` there are, and the `truth_source`. These have a Monte Carlo error in a `_se`
        column: `truth`, `bias`, `rmse`, `std_error`, `coverage`, `width` and, for several numbers,
        `simultaneous_coverage` and `simultaneous_width`.
    """

    folder: Path
    complete: bool
    replicates: "pd.DataFrame" = attrs.field(repr=False)
    summary: "pd.DataFrame" = attrs.field(repr=False)
    bands: "pd.DataFrame" = attrs.field(repr=False)
    estimates: "pd.DataFrame" = attrs.field(repr=False)

    @estimates.default
    def _no_estimates(self) -> "pd.DataFrame":
        from causaldose.study import tables

        return tables.estimate_table({}, {})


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
    """
    from causaldose.study import tables

    path = Path(folder)
    manifest = read_manifest(path)
    cells = tables.by_cell(manifest, read_records(path))
    replicates = tables.replicate_table(manifest, cells)
    return StudyResult(
        folder=path,
        complete=all(len(rows) == manifest["replicates"] for rows in cells.values()),
        replicates=replicates,
        summary=tables.summary_table(manifest, cells),
        bands=tables.band_table(manifest, cells),
        estimates=tables.estimate_table(manifest, cells),
    )
