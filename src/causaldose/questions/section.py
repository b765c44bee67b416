"""Sections of an analysis: running one, checking its answer, and keeping it without the plugin."""

import base64
import io
import math
import re
from collections.abc import Collection, Mapping, Sequence
from typing import TYPE_CHECKING, Any, get_args

import attrs
import numpy as np

from causaldose.core.component import Component, is_sentence, plain_details
from causaldose.core.interfaces import Plan
from causaldose.core.provenance import Provenance
from causaldose.core.sample import DataRecord, Sample
from causaldose.core.section import Cell, Contents, Picture, Place, SectionContext, Table
from causaldose.errors import (
    OptionError,
    held_back,
    refusals_from,
    reissue,
)
from causaldose.questions.choices import BandQuestion, TestQuestion
from causaldose.questions.state import FitState
from causaldose.questions.test import TestResult
from causaldose.render import canvas, context, export, words
from causaldose.render.blocks import Block, Image, TextTable
from causaldose.render.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@attrs.frozen
class Addition:
    """What a part adds to an analysis.

    `methods_text` is a sentence, and then its references. With `in_tables`, the block's tables
    join the analysis's tables for a paper. Any `brief` is shown in the one-screen summary.
    """

    block: Block
    place: Place
    methods_text: tuple[str, ...]
    in_tables: bool = False
    brief: Sequence[str | TextTable | Image] = ()

    def in_brief(self) -> Block:
        """By default, the block's first part, and any longer table that is for a paper."""
        rest = self.block.parts[1:] if self.in_tables else ()
        tables = [x for x in rest if isinstance(x, TextTable) and len(x.rows) > 1]
        return Block(self.block.title, self.brief or [*self.block.parts[:1], *tables])


class Part(Result):
    """A result that a section adds to an analysis."""

    __slots__ = ()

    def _addition(self, test: TestResult) -> Addition:
        """How it appears in an analysis whose test is `test`."""
        raise NotImplementedError


def addition_of(part: Part, test: TestResult) -> Addition:
    """How a part appears in an analysis whose test is `test`."""
    return part._addition(test)  # noqa: SLF001 (a public name would be permanent)


@attrs.frozen(kw_only=True)
class Asked:
    """The questions of an analysis that its sections build on."""

    test: TestQuestion
    band: BandQuestion
    estimands: tuple[object, ...]

    @property
    def alpha(self) -> float:
        """The error rate that goes with the band's level."""
        return round(1 - self.band.level, 12)


@attrs.frozen(eq=False, kw_only=True)
class AnalysisContext(SectionContext):
    """The context as the built-in sections see it. They refit, so they need the fit's state."""

    state: FitState
    asked: Asked
    seed: int


class BuiltInSection:
    """A section that returns a result of its own class, and refuses bad options before the fit."""

    __slots__ = ()

    def check_options(self, asked: Asked) -> None:
        """Refuse what no data could make right."""

    def check_data(self, asked: Asked, plan: Plan, sample: Sample, data: DataRecord) -> None:
        """Refuse what no fit of this plan to this sample could serve."""


@attrs.frozen(eq=False, kw_only=True)
class SectionResult(Part):
    """What a plugin's section found, from `Analysis.sections`. It needs no plugin to be shown.

    Its frame is its first table, or else one row of its single values.

    Attributes
    ----------
    title, values, methods_text, in_outcome_units, place
        As the section gave them in its `Contents`. Their placeholders are filled when shown.
    blocks : tuple
        Its paragraphs, its `Table`s, and its pictures as images.
    provenance : Provenance
        The data, settings, versions and warnings behind the result.

    Examples
    --------
    >>> import numpy as np, causaldose as cd
    >>> w, a, noise = np.random.default_rng(0).normal(size=(3, 400))
    >>> fit = cd.fit(outcome=a + w + noise, exposure=a, covariates=w, rng=0)
    >>> from causaldose.plugin import Contents
    >>> class Range:
    ...     def section(self, fit, context):
    ...         return Contents(title="Range", values={"span": np.ptp(context.band.estimate)})
    >>> list(fit.analyze(sections=[Range()]).sections["Range"].values)
    ['span']
    """

    title: str
    values: dict[str, Any]
    blocks: tuple[str | Table | Image, ...] = attrs.field(repr=False)
    methods_text: tuple[str, ...] = attrs.field(repr=False)
    in_outcome_units: tuple[str, ...] = attrs.field(repr=False)
    place: Place = attrs.field(repr=False)
    provenance: Provenance = attrs.field(repr=False)

    def plot(self, ax: "Axes | None" = None) -> "Axes":
        """Show its first picture, on `ax` or a new figure."""
        from matplotlib.image import imread

        images = [x for x in self.blocks if isinstance(x, Image)]
        if not images:
            raise OptionError(f"The section {self.title!r} has no picture. Call summary().")
        ax = canvas.axes(ax)
        ax.imshow(imread(io.BytesIO(base64.b64decode(images[0].png))))
        ax.set_axis_off()
        return ax

    def _rows(self) -> export.Rows:
        for block in self.blocks:
            if isinstance(block, Table):
                return export.from_columns({self._said(k): x for k, x in block.columns.items()})
        return [self._single_values()]

    def _blocks(self) -> list[Block]:
        return context.around(self.provenance, self._block(), details={"test": {}, "band": {}})

    def _addition(self, test: TestResult) -> Addition:
        sentence, *references = self.methods_text
        return Addition(
            self._block(), self.place, (self._said(sentence), *references), in_tables=True
        )

    def _scales(self) -> bool:
        return bool(self.in_outcome_units)

    def _scaled(self, per: float) -> dict[str, Any]:
        def scaled(named: Mapping[str, Any]) -> dict[str, Any]:
            return {
                k: _times(x, per) if k in self.in_outcome_units else x for k, x in named.items()
            }

        def unformatted(text: str) -> str:
            # A format was written for the old units: 200 per 1,000 is not 20000%.
            for name in self.in_outcome_units:
                text = re.sub(rf"(\{{{re.escape(name)}):[^{{}}]*", r"\1", text)
            return text

        blocks: list[str | Table | Image] = []
        for block in self.blocks:
            if isinstance(block, Table):
                columns = {unformatted(name): x for name, x in scaled(block.columns).items()}
                blocks.append(Table(columns, unformatted(block.caption)))
            else:
                blocks.append(unformatted(block) if isinstance(block, str) else block)
        sentence, *references = self.methods_text
        return {
            "title": unformatted(self.title),
            "values": scaled(self.values),
            "blocks": tuple(blocks),
            "methods_text": (self._said(sentence), *references),  # the methods keep the old units
        }

    def _said(self, text: str) -> str:
        return words.filled(text, self.provenance.data, self.values)

    def _single_values(self) -> dict[str, Cell]:
        return {k: x for k, x in self.values.items() if not isinstance(x, list | dict)}

    def _block(self) -> Block:
        parts: list[str | TextTable | Image] = []
        for block in self.blocks:
            if isinstance(block, Table):
                parts.append(self._text_table(block))
            else:
                parts.append(self._said(block) if isinstance(block, str) else block)
        single = self._single_values()
        if single and not any(isinstance(x, Table) for x in self.blocks):
            rows = [[name.replace("_", " "), words.cell(x)] for name, x in single.items()]
            parts.append(TextTable(["", "value"], rows))
        return Block(self._said(self.title), parts)

    def _text_table(self, table: Table) -> TextTable:
        columns = list(table.columns.values())
        has_labels = any(isinstance(x, str) for x in columns[0])
        return TextTable(
            [self._said(heading) for heading in table.columns],
            list(zip(*map(_rounded, columns), strict=True)),
            labels=1 if has_labels else 0,
            caption=self._said(table.caption),
        )


def run_section(
    section: Component[Any], fit: object, context: AnalysisContext, told: Collection[str]
) -> Part | None:
    """A section's checked answer. The analysis has `told` some warnings, which are not repeated."""
    if isinstance(section.value, BuiltInSection):
        part: Part | None = section.call(section.value.section, fit, context)  # type: ignore[attr-defined]
        return part
    with context.state.recording([section]) as record:
        with refusals_from(f"In the {section}:"), held_back(f"For the {section}:", told) as said:
            found = section.call(section.value.section, fit, context)
        reissue(said, "analysis")
    return _kept(section, found, record({}))


def _kept(section: Component[Any], found: object, provenance: Provenance) -> SectionResult:
    """The contents as plain values and images, if they keep to the contract."""
    if not isinstance(found, Contents) or not isinstance(found.title, str) or not found.title:
        raise section.broke(
            "must return Contents(title=..., values=..., blocks=...), with a title."
        )
    if not isinstance(found.blocks, list | tuple) or not all(
        isinstance(x, str | Table | Picture) for x in found.blocks
    ):
        raise section.broke("must give its blocks as a list of text, Tables and Pictures.")
    if found.place not in get_args(Place):
        raise section.broke(f"has place = {found.place!r}. Give one of {get_args(Place)}.")
    values = plain_details(section, found.values, "values")
    if taken := sorted(values.keys() & {"mean", "dose"}):
        raise section.broke(f"has a value named {taken[0]!r}, which is a placeholder. Rename it.")
    names = set(values)
    for table in (x for x in found.blocks if isinstance(x, Table)):
        _check_table(section, table)
        names.update(table.columns)
    if isinstance(found.in_outcome_units, str) or not names >= set(found.in_outcome_units):
        raise section.broke(
            f"has in_outcome_units = {found.in_outcome_units!r}. Give a set of some of its values' "
            f"names and columns' headings: {sorted(names)}."
        )
    blocks = [
        section.call(_drawn, x, provenance.data, values) if isinstance(x, Picture) else x
        for x in found.blocks
    ]
    result = SectionResult(
        title=found.title,
        values=values,
        blocks=tuple(blocks),
        methods_text=_methods_text(section, found),
        in_outcome_units=tuple(sorted(found.in_outcome_units)),
        place=found.place,
        provenance=provenance,
    )
    # A placeholder's bad format is the section's fault, and must not wait to spoil the report.
    section.call(result.summary)
    section.call(words.quoting, result.methods_text[0], values)
    return result


def _check_table(section: Component[Any], table: Table) -> None:
    if len({len(cells) for cells in table.columns.values()}) != 1:
        raise section.broke("gave a Table with no columns, or with columns of different lengths.")
    for heading, cells in table.columns.items():
        for cell in cells:
            if not isinstance(cell, Cell) or (isinstance(cell, float) and math.isnan(cell)):
                raise section.broke(
                    f"gave the cell {cell!r} in the column {heading!r}. Give a number, "
                    "text, or None for an empty cell."
                )


def _methods_text(section: Component[Any], found: Contents) -> tuple[str, ...]:
    """The answer's sentence and references, or else the component's own."""
    text, *references = (
        attrs.evolve(section, value=found).methods_text or section.methods_text or ("",)
    )
    if not is_sentence(text):
        text = f"We also reported {text or f'the {section}'}."
    return text, *references


def _drawn(picture: Picture, data: DataRecord, values: Mapping[str, Any]) -> Image:
    named = words.labelled(data)
    title, x, y = (
        words.filled(text, named, values)
        for text in (picture.title, picture.x_label, picture.y_label)
    )

    def draw(ax: "Axes") -> None:
        picture.draw(ax)
        own = ax.get_title()
        ax.set_title("")
        canvas.label(ax, data, title=title or own, x=x or ax.get_xlabel(), y=y or ax.get_ylabel())

    return Image(title, base64.b64encode(canvas.render(draw, "png")).decode())


def _rounded(cells: Sequence[Cell]) -> list[str]:
    """A column with the same decimals throughout, enough for three digits of its typical size."""
    sizes = [abs(x) for x in cells if isinstance(x, float) and x]
    if all(x.is_integer() for x in sizes):
        return [words.cell(round(x) if isinstance(x, float) else x) for x in cells]
    unit = float(np.median(sizes))
    return [words.aligned([x], unit)[0] if isinstance(x, float) else words.cell(x) for x in cells]


def _times(value: Any, per: float) -> Any:
    """Every number in a JSON value, times `per`."""
    if isinstance(value, dict):
        return {name: _times(x, per) for name, x in value.items()}
    if isinstance(value, list | tuple):
        return [_times(x, per) for x in value]
    return per * value if type(value) in (int, float) else value
