"""Checks of sections. They ask whether the answer can be shown and kept, not whether it is true."""

import html
import json
import pickle
import random
import re
import tempfile
from pathlib import Path
from typing import Any, get_args

import attrs
import numpy as np

from causaldose.api.analysis import Analysis
from causaldose.api.fit import Fit
from causaldose.api.loading import load_result
from causaldose.core.section import Contents, Picture, SectionContext, Table
from causaldose.core.targets import OF_RISKS, TargetName
from causaldose.errors import EmptyBandError
from causaldose.numerics.arrays import Floats
from causaldose.plugin import Component, Envelope, Inquiry, Sample, Target
from causaldose.questions.calibration import CalibrationSection
from causaldose.questions.section import BuiltInSection, addition_of
from causaldose.render import words
from causaldose.render.blocks import TextTable
from causaldose.render.export import plain
from causaldose.testing import common, samples
from causaldose.testing.common import only_if, require

_FACTOR = 8  # a power of two, so that multiplying the outcome by it rounds nothing
_SLACK = 0.05  # room for a tuning step that depends a little on the outcome's units


def runs_in_an_analysis(section: Component[Any]) -> None:
    """It has something to show, which reaches the summary, the report, the tables and methods."""
    analysis = _analyze(section)
    (part,) = analysis.sections.values()
    added = addition_of(part, analysis.test)
    require(added.block.parts, "It shows only a title.", "Give it blocks, or single values.")
    with tempfile.TemporaryDirectory() as folder:
        analysis.report(Path(folder, "report.html"))
        report = html.unescape(Path(folder, "report.html").read_text(encoding="utf-8"))
    expected = [
        ("summary", analysis.summary(), added.block.title),
        ("report", report, added.block.title),
        ("methods", analysis.methods(), added.methods_text[0]),
    ]
    for table in added.block.parts:
        if added.in_tables and isinstance(table, TextTable):
            expected.append(("tables", analysis.to_markdown(), table.caption or added.block.title))
    for output, text, phrase in expected:
        require(
            _letters(phrase) in _letters(text),
            f"The words {phrase!r} do not reach the {output}.",
            "Write them as plain text.",
        )


def honors_the_seed(section: Component[Any]) -> None:
    """The same fit and seed give the same answer."""

    def answer(rng: np.random.Generator) -> list[str]:
        analysis = _analyze(section, rng=int(rng.integers(2**31)))
        return [json.dumps(plain(part)) for part in analysis.sections.values()]

    common.require_repeatable(answer)


def leaves_global_random_state_alone(section: Component[Any]) -> None:
    """It neither seeds nor draws from the generators that `numpy.random` and `random` share."""

    def state() -> bytes:
        return pickle.dumps((np.random.get_state(), random.getstate()))  # noqa: NPY002

    # Without a draw from each, a section that seeds them might end where its last run did.
    np.random.random()  # noqa: NPY002
    random.random()
    before = state()
    _analyze(section)
    require(
        state() == before,
        "It changed the global random state.",
        "Draw from context.rng, and seed other libraries with context.rng.integers(2**31).",
    )


def leaves_its_input_alone(section: Component[Any]) -> None:
    """One fit serves many questions, so a section changes no nuisance."""
    fit = common.quick_fit(samples.confounded())
    with common.unchanged(*common.all_arrays(fit.nuisances)):
        _analyze(section, fit)


def fills_every_placeholder(section: Component[Any]) -> None:
    """Its words have no placeholder but {mean}, {dose} and the names of its values."""
    analysis = _analyze(section)
    texts = [analysis.summary(), analysis.methods()]
    if not isinstance(section.value, BuiltInSection):
        contents = _contents(section, samples.confounded())
        labels = [x.caption for x in contents.blocks if isinstance(x, Table)]
        for picture in contents.blocks:
            if isinstance(picture, Picture):
                labels += [picture.title, picture.x_label, picture.y_label]
        texts += [words.filled(x, analysis.provenance.data, contents.values) for x in labels]
    common.require_filled(
        " ".join(texts),
        "Put it in values, or use an f-string for it. A table's cells are shown as they are.",
    )


def survives_saving(section: Component[Any]) -> None:
    """An analysis that is saved and loaded again has the same summary and methods."""
    analysis = _analyze(section)
    with tempfile.TemporaryDirectory() as folder:
        analysis.save(Path(folder, "result.json"))
        loaded = load_result(Path(folder, "result.json"))
    require(
        (loaded.summary(), loaded.methods()) == (analysis.summary(), analysis.methods()),
        "It reads differently once loaded.",
        "Give its values and cells as plain numbers, text, lists and dicts.",
    )


def lists_what_is_in_outcome_units(section: Component[Any]) -> None:
    """`in_outcome_units` is empty, or names exactly the numbers that scale with the outcome."""
    only_if(not isinstance(section.value, BuiltInSection), "Its own result class does the scaling.")
    sample = samples.confounded()
    usual = _contents(section, sample)
    only_if(usual.in_outcome_units, "It lists nothing, so `per` leaves it as it is.")
    larger = _numbers(_contents(section, attrs.evolve(sample, outcome=_FACTOR * sample.outcome)))
    for name, before in _numbers(usual).items():
        if np.array_equal(getattr(section.value, name, ()), before.squeeze()):
            continue  # it repeats an option, which stays as it was given
        after = larger.get(name, np.empty(0)) / _FACTOR
        size = np.abs(before).max(initial=0)
        scales = after.shape == before.shape and np.allclose(after, before, 0, _SLACK * size)
        if name in usual.in_outcome_units:
            require(
                scales,
                f"With an outcome {_FACTOR} times as large, {name!r} is not.",
                "Take it out of in_outcome_units.",
            )
        elif size > 0:
            require(
                not scales,
                f"{name!r} scales with the outcome, and `per` would leave it in the old units.",
                "Add it to in_outcome_units.",
            )


def works_without_a_band(section: Component[Any]) -> None:
    """Where the confidence set is empty, `context.band` is None, and the analysis goes on."""
    with common.given("context.band = None"):
        _analyze(section, band_method=_EmptyBand()).summary()


def works_with_each_target(section: Component[Any]) -> None:
    """It works whichever target the user chose for `context.band`."""
    sample = samples.confounded()
    binary = attrs.evolve(sample, outcome=sample.outcome > np.median(sample.outcome))
    of_means, of_risks = common.quick_fit(sample), common.quick_fit(binary)
    for target in get_args(TargetName):
        fit = of_risks if target in OF_RISKS else of_means
        with common.given(f"the target {target!r}"):
            _analyze(section, fit, target=target, reference=samples.reference_for(target)).summary()


def runs_under_every_design(section: Component[Any]) -> None:
    """It works under each design, or is refused by the design's name."""
    common.under_every_design(lambda fit: _analyze(section, fit).summary(), samples.confounded())


class _EmptyBand:
    """A band method whose confidence set is always empty."""

    targets = frozenset(get_args(TargetName))

    def band(self, inquiry: Inquiry, target: Target) -> Envelope:
        raise EmptyBandError("No curve fits these data.")


def _analyze(section: Component[Any], fit: Fit | None = None, **options: Any) -> Analysis:
    fit = fit or common.quick_fit(samples.confounded())
    if isinstance(section.value, CalibrationSection):
        # The checks run some twenty analyses, and learn no more from a hundred refits in each.
        section = attrs.evolve(section, value=CalibrationSection(n_replicates=2))
    return fit.analyze(sections=[section], n_jobs=1, progress=False, **options)


def _contents(section: Component[Any], sample: Sample) -> Contents:
    """A plugin's answer as it gave it, before its pictures are drawn."""
    fit = common.quick_fit(sample)
    analysis = _analyze(section, fit)  # this refuses an answer that breaks the contract
    context = SectionContext(
        level=0.95,
        test=analysis.test,
        band=analysis.band,
        band_options={"level": 0.95, "rng": 0},
        rng=np.random.default_rng(0),
    )
    contents: Contents = section.call(section.value.section, fit, context)
    return contents


def _numbers(contents: Contents) -> dict[str, Floats]:
    """The numbers under each value's name and each column's heading."""
    found = {name: [value] for name, value in contents.values.items()}
    for table in contents.blocks:
        if isinstance(table, Table):
            for heading, cells in table.columns.items():
                found.setdefault(heading, []).append(cells)
    return {name: np.array(_flattened(x), dtype=float) for name, x in found.items()}


def _flattened(value: object) -> list[float]:
    """Every number in a value, however deep in lists and dicts."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, dict):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [number for item in value for number in _flattened(item)]
    return [float(value)] if isinstance(value, int | float | np.number) else []


def _letters(text: str) -> str:
    """The text without the spaces, punctuation and escapes that differ between outputs."""
    return re.sub(r"\W", "", text)


CHECKS = common.checks_in(__name__)
