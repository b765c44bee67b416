"""Text that changes when an option's value does, and is the same in every process."""

import functools
import hashlib
import sys
import types
from collections.abc import Mapping
from typing import Any

import attrs
import numpy as np

from causaldose.core.component import Component, describe

_PLAIN = (str, bytes, int, float, type(None))


def identify(value: Any, parents: tuple[int, ...] = ()) -> str:
    """Spell out `value` with all of its settings, the defaults included.

    Code that no package supplies has no version, so it is identified by a digest.
    """
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, _PLAIN):
        return repr(value)
    if id(value) in parents:
        return "..."
    inner = functools.partial(identify, parents=(*parents, id(value)))
    match value:
        case Component():
            return inner(value.value)
        case np.ndarray():
            return f"array#{_digest(inner(value.tolist()))}"
        case list() | tuple():
            return f"[{', '.join(map(inner, value))}]"
        case set() | frozenset():
            return f"{{{', '.join(sorted(map(inner, value)))}}}"
        case Mapping():
            return f"{{{', '.join(sorted(f'{inner(k)}: {inner(v)}' for k, v in value.items()))}}}"
        case types.CodeType():
            return inner([value.co_code, value.co_names, value.co_consts])
        case types.MethodType():
            return f"{inner(value.__self__)}.{value.__name__}"
        case functools.partial():
            return f"partial{inner([value.func, value.args, value.keywords])}"
        case types.ModuleType():
            return value.__name__
        case type() | types.FunctionType():
            if version := _version(value):
                return value.__name__ + ("" if version == "own" else f"@{version}")
            return f"{value.__name__}#{_digest(inner(_code(value)))}"
    if hasattr(value, "to_numpy"):
        return inner(value.to_numpy())
    if isinstance(value, np.ufunc | types.BuiltinFunctionType):
        return value.__name__
    state = _state(value)
    if state is None:
        return describe(value)
    return f"{inner(type(value))}({', '.join(f'{k}={inner(v)}' for k, v in state.items())})"


def _version(code: Any) -> str | None:
    """The version of the package that defines a class or function, if one does."""
    package = (code.__module__ or "").partition(".")[0]
    # The design lists this package's version once, apart from the options.
    if package == "causaldose" or package in sys.stdlib_module_names:
        return "own"
    if package == "__main__" or "<" in code.__qualname__:
        return None
    version = getattr(sys.modules.get(package), "__version__", None)
    return None if version is None else str(version)


def _code(code: Any) -> object:
    """What decides the behavior of a function, or of a class's methods."""
    if isinstance(code, type):
        members = {
            name: getattr(member, "__func__", getattr(member, "fget", member))
            for base in reversed(code.__mro__)
            if not _version(base)
            for name, member in vars(base).items()
            if not name.startswith("__") or name == "__call__"
        }
        kinds = (*_PLAIN, tuple, types.FunctionType)
        return {name: member for name, member in members.items() if isinstance(member, kinds)}
    used = {name: code.__globals__.get(name) for name in code.__code__.co_names}
    return [
        code.__code__,
        code.__defaults__,
        code.__kwdefaults__,
        [cell.cell_contents for cell in code.__closure__ or ()],
        {
            name: value
            for name, value in used.items()
            if isinstance(value, (*_PLAIN, tuple, np.ndarray))
            or (isinstance(value, types.FunctionType) and value.__module__ == code.__module__)
        },
    ]


def _state(value: Any) -> dict[str, Any] | None:
    if attrs.has(type(value)):
        return attrs.asdict(value, recurse=False)
    names = getattr(value, "__dict__", None)
    if names is None:
        names = getattr(value, "__slots__", None)
    if names is None:
        return None
    return {
        name: getattr(value, name, None)
        for name in sorted(names)
        if not isinstance(getattr(type(value), name, None), functools.cached_property)
    }


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:10]
