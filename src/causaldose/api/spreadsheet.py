"""An analysis's tables as CSV: each result's own rows, with their context in further columns."""

from causaldose.api.analysis import Analysis
from causaldose.core.sample import DataRecord
from causaldose.questions.band.result import POINTWISE, Band
from causaldose.questions.estimate import Estimate, SubgroupEstimates
from causaldose.questions.grouping import group_name
from causaldose.questions.subgroups import SubgroupBands
from causaldose.render import export, words
from causaldose.render.kinds import ESTIMATE_COLUMNS
from causaldose.render.result import rows_of

_LIMITS = ("dose", "estimate", "lower", "upper")
_BAND_CONTEXT = ("target", "reference", "level", "roughness")


def band_csv(band: Band | None, data: DataRecord, subgroups: SubgroupBands | None = None) -> str:
    """One row a dose, and any subgroups' rows after them. With no band there is only the header."""
    rows = [] if band is None else _band_rows(band, data)
    if subgroups is not None:
        rows = [row | {"subgroup": "all"} for row in rows]
        for group in subgroups.groups:
            name = group_name(subgroups.by, group.level)
            rows += [row | {"subgroup": name} for row in _band_rows(group.band, data)]
    if not rows:
        return export.as_csv([], [*_LIMITS, *_BAND_CONTEXT, *export.about_the_data(data)])
    return export.as_csv(rows)


def estimates_csv(result: Analysis | Estimate) -> str:
    """One row a number: any average slope, and then each estimand's, with its subgroups'."""
    rows, about = [], export.about_the_data(result.provenance.data)
    if isinstance(result, Analysis) and result.average_slope is not None:
        (slope,) = rows_of(result.average_slope)
        rows.append(
            slope | {"estimand": "average slope", "name": "average slope", "subgroup": "all"}
        )
    for found in result.estimates if isinstance(result, Analysis) else [result]:
        for row in rows_of(found):
            subgroup = "all"
            if isinstance(found, SubgroupEstimates):
                subgroup = group_name(found.by, row["subgroup"])
            rows.append(row | {"estimand": found.estimand, "subgroup": subgroup})
    return export.as_csv([row | about for row in rows], [*ESTIMATE_COLUMNS, *about])


def _band_rows(band: Band, data: DataRecord) -> export.Rows:
    about = {name: getattr(band, name) for name in _BAND_CONTEXT} | export.about_the_data(data)
    order = [*_LIMITS, *about, "dose_label", "reference_label", *POINTWISE]
    if data.dose_levels and band.reference is not None:
        about["reference_label"] = words.dose(data, band.reference)
    rows = (row | about for row in rows_of(band))
    return [{name: row[name] for name in order if name in row} for row in rows]
