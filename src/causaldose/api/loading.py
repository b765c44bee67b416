"""Reopening a saved analysis or fit."""

import json
import operator
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, get_origin

import attrs
import numpy as np

from causaldose.api.analysis import BUILT_IN_PARTS, Analysis, keyed
from causaldose.api.archive import Builder, Damaged, Unreadable, format_version, unpack
from causaldose.api.fit import Fit
from causaldose.api.upgrades import Document, upgrade_fit, upgrade_result
from causaldose.core.hooks import PROJECT
from causaldose.core.nuisances import Nuisances
from causaldose.core.provenance import Provenance, merged
from causaldose.core.sample import DataRecord, Sample
from causaldose.engine.nuisances import FitRecord
from causaldose.errors import DataError, OptionError, warn
from causaldose.files import OutputKind, expanded
from causaldose.numerics.arrays import Floats
from causaldose.questions.estimate import Estimate, SubgroupEstimates
from causaldose.questions.section import Part, SectionResult
from causaldose.questions.state import FitState
from causaldose.render import kinds, words
from causaldose.render.export import FORMAT_VERSION

_LEAST, _LARGEST = float(np.finfo(float).smallest_subnormal), float(np.finfo(float).max)


def load_result(path: str | os.PathLike[str]) -> Analysis | Estimate:
    """Reopen what `Analysis.save`, `Estimate.save` or a command's `--json` wrote.

    The summaries, tables, plots and report need neither the data nor any plugin.

    Raises
    ------
    DataError
        If the file is absent, damaged, not a saved analysis, or in a newer format.

    Notes
    -----
    The file is strict JSON, so an infinite limit is the text "Infinity" or "-Infinity". An answer
    that was not asked for is null. Later releases may add keys, and one that removes or changes a
    key raises `format_version`. An analysis has these:

    - `format_version`: 1.
    - `n`, `n_left_out`: the rows analyzed and left out.
    - `test`: `statistic`, `pvalue`, `pvalue_error`, `n_resamples`, `null`, `member`, `details`,
      `null_distribution`, and a plugin's `description`.
    - `pvalues`: those for any effect, as `flat`, and for nonlinearity, as `linear`.
    - `band`: `dose`, `estimate`, `lower`, `upper`, `pointwise_lower`, `pointwise_upper`, `level`,
      `assumption`, `roughness`, `roughness_rule`, `target`, `reference`, `extrapolation`,
      `histogram`, `round_doses` and `details`.
    - `no_band`: why `band` is null, if it is.
    - `contrast`, `additive`, `regression`: the bands at the two doses of `contrast`, of the
      additive curve and of the conventional regression, each as for `band`.
    - `effect_size`: `estimate`, `lower`, `upper` and `level`.
    - `diagnostics`: the attributes of `Diagnostics`.
    - `average_slope`: `estimate`, `std_error`, `lower`, `upper`, `pvalue` and `level`.
    - `estimates`: a list, which may be empty, with the attributes of each `Estimate`.
    - `sensitivity`: `target`, `contrast`, `estimate`, `std_error`, `level`, `robustness_value`,
      `robustness_value_interval` and `benchmarks`; and for computing bounds, `scale`,
      `scale_error`, `covariance` and `critical_value`.
    - `subgroups`: `by`, and `groups`, each with `level`, `n`, `n_clusters`, `n_missing_outcomes`
      and `band`.
    - `calibration`: `rejection_rate`, `std_error`, `lower`, `upper`, `alpha`, `verdict`,
      `n_replicates` and `pvalues`.
    - `dose_groups`: `columns`, as in `Fit.by_dose`; `level`; and `is_corrected`, if the crude means
      allow for censoring.
    - `sections`: each plugin's section by its label, with the attributes of `SectionResult`.
    - `settings`, `seed`, `command`: every option that can change the result, the seed, and the
      POSIX command that reproduces the analysis from the same folder.
    - `objects`: the arguments that were Python objects, which the file can only name.
    - `descriptions`: what the components say of themselves, for the methods paragraph.
    - `distributions`, `versions`: the versions of the components' packages, and of Python and its
      libraries.
    - `warnings`: every warning's text.
    - `warning_topics`: each warning's `kind`, such as "OverlapWarning", and its `subject`, which is
      "analysis", "curve" or "subgroups".
    - `data`: how the table was read.

    `data` names the column in each role, under that option's name. It also has:

    - the counts `n_input`, `n`, `n_table_rows` (with frequency weights), `n_clusters`,
      `n_second_clusters` (of `second_cluster`), `n_strata`, `n_imputations` and
      `n_missing_outcomes`;
    - `exclusions`, each with `n_rows`, `reason` and any column that was `missing`, and `warnings`
      about the data;
    - the covariates as `encoded`, how many of those columns each has (`covariate_widths`), their
      omitted `first_levels`, and those `imputed`;
    - a binary outcome's `event`, `non_event`, `outcome_values` and any `prevalence`, and whether
      the outcome is `censored` or `is_risk`;
    - any labels: `outcome_label`, `exposure_label`, `outcome_levels`, `dose_levels`, and `codings`,
      which says how they were used.

    In place of an analysis's answers, `causaldose estimate` writes the attributes of its
    `Estimate`, and has its `command` in `settings`. Two other files cannot be reopened: `causaldose
    compare` writes `tests` and `caution` in place of the answers, and `causaldose plugins --json`
    writes `format_version`, `interface_version`, `components` and `problems`.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.analyze(n_resamples=999).save(f"{folder}/result.json")
    ...     cd.load_result(f"{folder}/result.json").test.pvalue
    0.001
    """
    file = expanded(path)
    with _loading(path, "analysis", kinds.RESULT):
        content = _document(file.read_bytes())
        if "test" in content:
            upgrade_result(content)
        shared = {Provenance: Builder().build(Provenance, content)}
        builder = Builder(special={get_origin(Floats): _floats}, given=shared)
        if "test" not in content:
            kind = SubgroupEstimates if "groups" in content else Estimate
            estimate: Estimate = builder.build(kind, content)
            estimate.summary()  # it reads every part, and fails if they do not fit together
            return estimate
        analysis: Analysis = builder.build(Analysis, content | {"sections": {}})
        analysis = attrs.evolve(analysis, sections=_sections(builder, content))
        _check_whole(analysis)
    return analysis


def load_fit(path: str | os.PathLike[str]) -> Fit:
    """Reopen what `Fit.save` wrote. It needs neither the data nor the learners' plugins.

    Raises
    ------
    DataError
        If the file is absent, damaged, not a saved fit, or in a newer format.

    Warns
    -----
    CausalDoseWarning
        If another version of causaldose made the fit, since its tests and bands may differ.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     fit.save(f"{folder}/study.fit")
    ...     cd.load_fit(f"{folder}/study.fit").test().pvalue == fit.test().pvalue
    True
    """
    file = expanded(path)
    with _loading(path, "fit", kinds.FIT):
        fit: FitState = unpack(FitState, file, upgrade_fit)
        _check_fit(fit)
    return Fit(_under_this_version(fit))


@contextmanager
def _loading(path: str | os.PathLike[str], noun: str, kind: OutputKind) -> Iterator[None]:
    """Turn whatever goes wrong in the block into a `DataError` that names the file."""
    cause = None
    try:
        yield
        return
    except OSError as error:
        problem = f"{error.strerror}. Check the path and its permissions."
    except Unreadable as error:
        problem = f"{error} {_save_again(expanded(path), noun, kind)}"
    except DataError as error:
        problem = str(error)
    except MemoryError:
        problem = "There is not enough memory."
    except ImportError as error:
        problem = f"It needs a package that is not installed. {error}"
    except Exception as error:  # json, zipfile, numpy and pandas each fail in ways of their own
        problem = (
            f"It is cut short or damaged ({error!r}). {_save_again(expanded(path), noun, kind)}"
        )
        cause = error
    raise DataError(f"Cannot load {os.fspath(path)!r}. {problem}") from cause


def _save_again(file: Path, noun: str, kind: OutputKind) -> str:
    advice = f"Save the {noun} again."
    try:
        kind.check(file)
    except OptionError:
        return f"{advice} Move this file away first: it may hold data, so it is not overwritten."
    return advice


def _document(text: bytes) -> Document:
    """A saved analysis's JSON, parsed."""
    if text.startswith(b"PK"):
        raise DataError("It is not a saved analysis. `load_fit` opens a saved fit.")
    try:
        content = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise Unreadable(f"It is not valid JSON ({error}).") from None
    if format_version(content, FORMAT_VERSION) is None or not {"test", "estimand"} & content.keys():
        raise DataError(
            "It is not a saved analysis. Give a file from `causaldose analyze --json` or "
            "`fit.analyze().save()`."
        )
    return dict(content)


def _sections(builder: Builder, content: Document) -> dict[str, Part]:
    """`Analysis.sections`. In the file, each built-in one has a key of its own."""
    plugins = builder.build(dict[str, SectionResult], content.get("sections", {}), "sections")
    built_in = [
        (name, builder.build(kind | None, content.get(name), name))
        for kind, name in BUILT_IN_PARTS.values()
    ]
    return keyed([*built_in, *plugins.items()])


def _check_whole(analysis: Analysis) -> None:
    """Refuse an analysis whose parts have the right types, but do not fit together."""
    groups = analysis.subgroups.groups if analysis.subgroups is not None else ()
    for band in filter(
        None,
        [analysis.band, analysis.additive, analysis.regression, *(group.band for group in groups)],
    ):
        limits = band.lower, band.upper, band.pointwise_lower, band.pointwise_upper
        if any(x is not None and len(x) != len(band.dose) for x in (band.estimate, *limits)):
            raise Damaged("band")
    analysis.summary()  # it reads the parts that have no type to check, such as the settings


def _floats(_: Any, value: Any, where: str) -> Floats:
    return np.array(Builder().build(tuple[float, ...], value, where))


def _check_fit(fit: FitState) -> None:
    """Refuse a fit whose arrays, seed and labels do not belong together."""
    _check_arrays(fit.record, fit.provenance.data, "record")
    if fit.seed < 0 or fit.provenance.settings.get("seed") != fit.seed:
        raise Damaged("seed")
    n_rows = len(np.unique(fit.nuisances.sample.rows))
    if n_rows > fit.data.n or (n_rows < fit.data.n and fit.data.frequency_weights is None):
        raise Damaged("record.nuisances.sample.rows")
    if fit.labels is not None and len(fit.labels.index) != n_rows:
        raise Damaged("labels")


def _under_this_version(fit: FitState) -> FitState:
    """The fit, with a warning and a note in its provenance if another version made it."""
    made = fit.provenance
    then, now = (x.versions.get(PROJECT) for x in (made, Provenance(data=made.data)))
    if then == now:
        return fit
    note = words.two_versions(then, now)
    warn(note)
    later = Provenance(data=made.data, settings={"analyzed_by": now}, warnings=(note,))
    return attrs.evolve(fit, provenance=merged([made, later]))


def _check_arrays(value: Any, data: DataRecord, where: str) -> None:
    """Check every sample and set of nuisances in `value`, however deep. Raises `Damaged`."""

    def need(
        name: str, shape: tuple[int, ...], low: float = -_LARGEST, high: float = _LARGEST
    ) -> None:
        array = operator.attrgetter(name)(value)
        if array is not None and not (
            array.shape == shape and (array >= low).all() and (array <= high).all()
        ):
            raise Damaged(f"{where}.{name}")

    if isinstance(value, tuple):
        for item in value:
            _check_arrays(item, data, where)
    elif attrs.has(type(value)):
        for name, item in attrs.asdict(value, recurse=False).items():
            _check_arrays(item, data, f"{where}.{name}")

    if isinstance(value, Sample):
        n = value.outcome.size
        need("outcome", (n,))
        need("dose", (n,))
        need("covariates", (n, len(value.covariate_names)))
        need("weights", (n,), low=_LEAST)
        need("clusters", (n,), 0, n - 1)
        need("fixed_effects", (n, len(data.fixed_effects)), 0, n - 1)
        need("observed", (n,), 0, 1)
        if any(x.shape != (n,) or not np.isfinite(x).all() for x in value.columns.values()):
            raise Damaged(f"{where}.columns")
        if any(x.values.shape != (n,) for x in value.absorbed):
            raise Damaged(f"{where}.absorbed")
        need("strata", (n,), 0, n - 1)
        need("second_clusters", (n,), 0, n - 1)
        need("stratum_sizes", (n,), 1, data.n_input)
        need("imputations", (n,), 0, (data.n_imputations or 1) - 1)
        if value.n_imputations != (data.n_imputations or 1):
            raise Damaged(f"{where}.imputations")
        need("rows", (n,), 0, (data.n_table_rows or data.n_input) - 1)
    elif isinstance(value, Nuisances):
        n, size = len(value.sample), value.grid.doses.size
        need("grid.doses", (size,))
        need("grid.left", (n,), 0, size - 2)
        need("grid.share", (n,))
        if (np.diff(value.grid.doses) <= 0).any():
            raise Damaged(f"{where}.grid.doses")
        need("outcome_grid", (n, size))
        need("curve_influence", (n, size))
        need("ratio", (n,))
        need("ratio_grid", (n, size), -np.inf, np.inf)  # a density may be 0 at another dose
        need("folds", (n,), 0, n - 1)
    elif isinstance(value, FitRecord):
        n = len(value.nuisances.sample)
        need("raw_ratio", (n,), 0, np.inf)
        need("dose_change", (n,))
        need("given_outcome", (n,))
        need("given_observed", (n,), 0, 1)
        need("given_weights", (n,), low=_LEAST)
        need("raw_regression", (n,))
        if any(len(pair) != 2 for pair in value.out_of_reach):
            raise Damaged(f"{where}.out_of_reach")
