"""Values to files and back, field by field and by their annotations.

So a new field needs no code here. A fit's file is an uncompressed zip of one JSON document and its
arrays. It holds no pickle.
"""

import functools
import io
import json
import math
import types
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import attrs
import numpy as np
from numpy.lib import format as npy

from causaldose.core.component import Component
from causaldose.data.index import RowLabels
from causaldose.errors import DataError
from causaldose.limits import MAX_GRID_CELLS
from causaldose.numerics.arrays import Floats, Ints
from causaldose.questions.state import Absent
from causaldose.render.export import INFINITIES, LIMITS
from causaldose.render.kinds import FIT_DOCUMENT

FIT_VERSION = 1
_ARRAY = "$array"
_MAX_DOCUMENT_BYTES = 2**30  # text labels for tens of millions of rows
_MAX_ARRAY_BYTES = 8 * MAX_GRID_CELLS + 4096  # the largest that a fit can hold, with its header
_FOREIGN = "It is not a saved fit. Give a file from `fit.save()`; `load_result` opens an analysis."

_FACTORY: Any = type(attrs.Factory(dict))
_hints = functools.cache(get_type_hints)


class Unreadable(Exception):
    """A file is of the right kind, but must be saved again."""


class Damaged(Unreadable):
    """A part of a file is absent, or not what its type says."""

    def __init__(self, where: str) -> None:
        super().__init__(f"Its {where.lstrip('.')!r} is missing or damaged.")


def pack(value: Any) -> bytes:
    """The file's content. The same value gives the same bytes."""
    arrays: list[Any] = []

    def flat(part: Any) -> Any:
        if isinstance(part, Component):
            part = attrs.evolve(part, value=Absent.of(part))
        if isinstance(part, RowLabels):
            part = part.to_parts()
        if attrs.has(type(part)):
            part = {field.alias: getattr(part, field.name) for field in _saved_fields(type(part))}
        if isinstance(part, Mapping):
            return {key: flat(item) for key, item in part.items()}
        if isinstance(part, tuple | list | frozenset):
            return [flat(x) for x in (sorted(part) if isinstance(part, frozenset) else part)]
        if isinstance(part, np.ndarray):
            arrays.append(part)
            return {_ARRAY: len(arrays) - 1}
        return part.item() if isinstance(part, np.generic) else part

    document = json.dumps({"format_version": FIT_VERSION, "fit": flat(value)})
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        archive.writestr(zipfile.ZipInfo(FIT_DOCUMENT), document)
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{number}.npy"), "w", force_zip64=True) as member:
                np.save(member, array, allow_pickle=False)
    return buffer.getvalue()


def unpack(kind: Any, path: Path, upgrade: Callable[[Any], None] | None = None) -> Any:
    """The value that `pack` wrote. It takes memory in proportion to the file's own size.

    `upgrade` may complete the parsed document first.
    """
    with path.open("rb") as file:
        if file.read(2) != b"PK":
            raise DataError(_FOREIGN)
        with zipfile.ZipFile(file) as archive:
            _check_members(archive, path.stat().st_size)
            text = archive.read(FIT_DOCUMENT)
            if format_version(json.loads(text), FIT_VERSION) is None:
                raise Damaged("format_version")
            read = functools.cache(functools.partial(_read_array, archive))
            content = json.loads(text, object_hook=lambda x: read(x[_ARRAY]) if _ARRAY in x else x)

    if upgrade is not None:
        upgrade(content["fit"])
    special = {
        get_origin(Floats): _typed_array,
        Component: _component,
        RowLabels: lambda _, value, where: RowLabels.from_parts(value),
    }
    return Builder(special=special, internal=True).build(kind, content.get("fit"))


def format_version(content: Any, newest: int) -> int | None:
    """A document's version, or None if it has no valid one. One past `newest` is refused."""
    version = content.get("format_version") if isinstance(content, dict) else None
    if type(version) is not int or version < 1:
        return None
    if version > newest:
        raise DataError(
            f"It has format_version {version}, and this causaldose reads up to {newest}. "
            "Upgrade causaldose to open it."
        )
    return version


@attrs.frozen(kw_only=True)
class Builder:
    """Builds values of annotated types. Keys that a type lacks are ignored.

    Attributes
    ----------
    special
        By type, or by a generic type's origin, a function of the type, the JSON and its place.
    given
        By type, the value of every field that has it. Such fields are not read.
    internal
        Whether the file holds an object's whole state and not a published result. Then numbers
        may be infinite, and any field with a default may be absent.
        Otherwise only one with a plain default may be, as from a file that predates it.
    """

    special: Mapping[Any, Callable[[Any, Any, str], Any]] = attrs.field(factory=dict)
    given: Mapping[Any, Any] = attrs.field(factory=dict)
    internal: bool = False

    def build(self, kind: Any, value: Any, where: str = "") -> Any:
        """`value` as a `kind`, or else `Damaged`, which names the place."""
        origin, parts = get_origin(kind) or kind, get_args(kind)
        if origin in self.special:
            return self.special[origin](kind, value, where)
        if kind in (float, Any) and where.endswith(LIMITS) and value in INFINITIES.values():
            return float(value)
        if kind is Any:
            return value
        if origin in (Union, types.UnionType):
            return self._first(parts, value, where)
        if origin is Literal and value in parts:
            return value
        if origin in (tuple, list, frozenset) and isinstance(value, list):
            is_fixed = origin is tuple and ... not in parts
            each = parts if is_fixed else [parts[0]] * len(value)
            if len(each) == len(value):
                return origin(self.build(k, x, where) for k, x in zip(each, value, strict=True))
        if origin in (dict, Mapping) and isinstance(value, dict):
            return {k: self.build(parts[1], x, f"{where}.{k}") for k, x in value.items()}
        if isinstance(origin, type) and attrs.has(origin) and isinstance(value, dict):
            return self._instance(origin, value, where)
        if kind is float and type(value) in (int, float):
            if math.isfinite(value) or (self.internal and math.isinf(value)):
                return float(value)
        elif type(value) is kind:
            return value
        raise Damaged(where)

    def _first(self, kinds: tuple[Any, ...], value: Any, where: str) -> Any:
        """`value` as the first of a union's types that it can be."""
        if value is None and types.NoneType in kinds:
            return None
        errors = []
        for kind in kinds:
            try:
                return self.build(kind, value, where)
            except Damaged as error:
                errors.append(error)
        raise errors[0]

    def _instance(self, kind: Any, value: dict[str, Any], where: str) -> Any:
        fields = {}
        for field in _saved_fields(kind):
            name, hint = field.alias, _hints(kind)[field.name]
            if hint in self.given:
                fields[name] = self.given[hint]
            elif name in value:
                fields[name] = self.build(hint, value[name], f"{where}.{name}")
            elif field.default is attrs.NOTHING or (
                isinstance(field.default, _FACTORY) and not self.internal
            ):
                raise Damaged(f"{where}.{name}")
        return kind(**fields)


def _component(_: Any, value: Any, where: str) -> Any:
    """A saved component, with an `Absent` in place of its code."""
    found = Builder(given={attrs.fields(Component).value.type: None}).build(Component, value, where)
    return attrs.evolve(found, value=Builder().build(Absent, value.get("value"), where))


def _check_members(archive: zipfile.ZipFile, size: int) -> None:
    members = archive.infolist()
    if FIT_DOCUMENT not in archive.namelist():
        raise DataError(_FOREIGN)
    if any(x.compress_type != zipfile.ZIP_STORED or x.flag_bits & 1 for x in members):
        raise DataError("It was packed again, with compression or a password. Give the original.")
    if sum(x.file_size for x in members) > size or any(
        x.file_size > (_MAX_DOCUMENT_BYTES if x.filename == FIT_DOCUMENT else _MAX_ARRAY_BYTES)
        for x in members
    ):
        raise Unreadable("It claims to hold more than such a file can.")


def _read_array(archive: zipfile.ZipFile, number: int) -> Any:
    """One array. numpy would allocate whatever its header claims, so that is checked first."""
    info = archive.getinfo(f"{number}.npy")
    with archive.open(info) as member:
        npy.read_magic(member)  # type: ignore[no-untyped-call, unused-ignore]
        shape, _, dtype = npy.read_array_header_1_0(member)  # type: ignore[no-untyped-call, unused-ignore]
        size = member.tell() + math.prod(shape) * dtype.itemsize
    if dtype.kind not in "biufcmM" or size != info.file_size:
        raise Damaged(info.filename)
    with archive.open(info) as member:
        array = np.load(member, allow_pickle=False)
    array.flags.writeable = False
    return array


def _typed_array(kind: Any, value: Any, where: str) -> Any:
    kinds = {get_args(Floats): "f", get_args(Ints): "iu"}.get(get_args(kind), "biuf")
    if not isinstance(value, np.ndarray) or value.dtype.kind not in kinds:
        raise Damaged(where)
    return value


def _saved_fields(kind: Any) -> list[Any]:
    return [x for x in attrs.fields(kind) if x.init and x.metadata.get("saved", True)]
