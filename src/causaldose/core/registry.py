"""From a name, a name with arguments, or an object, to a component.

The notation `name(arg=value)` is parsed and never evaluated.
"""

import ast
import functools
import importlib
import inspect
import re
from collections.abc import Callable
from importlib import metadata
from typing import Any

import attrs

from causaldose.core import loading
from causaldose.core.component import Component, claim, describe
from causaldose.core.hooks import KINDS, PROJECT, Kind
from causaldose.core.loading import NAME, Entry, Plugin, Problem
from causaldose.errors import CausalDoseError, OptionError, PluginError, suggest, warn
from causaldose.options import check_choice

_PATTERN = re.compile(rf"\s*(?:({NAME}):)?({NAME})\s*(\(.*\))?\s*", re.DOTALL)
_MAX_LENGTH = 10_000


@attrs.frozen
class ParsedName:
    """A component asked for by name, optionally as `distribution:name`."""

    name: str
    distribution: str | None
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


def parse(text: str) -> ParsedName:
    """Read "name" or "name(literal, arg=literal)"."""
    match = _PATTERN.fullmatch(text) if len(text) <= _MAX_LENGTH else None
    if match is None:
        raise _unreadable(text)
    distribution, name, arguments = match.groups()
    source = f"f{arguments or '()'}"
    try:
        call = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise _unreadable(text) from None
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise _unreadable(text)
    kwargs: dict[str, Any] = {}
    for keyword in call.keywords:
        if keyword.arg is None or keyword.arg in kwargs:
            raise _unreadable(text)
        kwargs[keyword.arg] = _literal(keyword.value, source, text)
    args = tuple(_literal(node, source, text) for node in call.args)
    return ParsedName(name, distribution, args, kwargs)


class Registry:
    """The built-in, installed and hand-registered components. Plugins load on first use."""

    def __init__(self) -> None:
        self.builtin_modules: tuple[str, ...] = ()  # those with the package's own hooks
        self.local: dict[tuple[Kind, str], Entry] = {}

    @functools.cached_property
    def _builtin(self) -> Plugin:
        modules = map(importlib.import_module, self.builtin_modules)
        plugins = [loading.load(module, PROJECT, metadata.version(PROJECT)) for module in modules]
        entries = tuple(entry for plugin in plugins for entry in plugin.entries)
        return attrs.evolve(plugins[0], entries=entries)

    @functools.cached_property
    def _installed(self) -> tuple[list[Plugin], list[Problem]]:
        return loading.load_installed()

    def reload(self) -> None:
        """Look for installed plugins again at the next use."""
        self.__dict__.pop("_installed", None)

    def entries(self) -> list[Entry]:
        """Every component that has a name."""
        plugins = [self._builtin, *self._installed[0]]
        return [entry for plugin in plugins for entry in plugin.entries] + [*self.local.values()]

    def problems(self) -> list[Problem]:
        """Plugins that did not load, and names that two of them claim."""
        claims: dict[tuple[Kind, str], list[Entry]] = {}
        for entry in self.entries():
            claims.setdefault((entry.kind, entry.name), []).append(entry)
        clashes = [
            Problem(_owner(rivals[-1]), _clash(rivals))
            for rivals in claims.values()
            if len(rivals) > 1
        ]
        return [*self._installed[1], *clashes]

    def resolve(self, kind: Kind, spec: object, **overrides: Any) -> Component[Any]:
        """Make the component that `spec` stands for. `overrides` add to a name's arguments."""
        if isinstance(spec, Component):
            return spec
        if isinstance(spec, str):
            request = parse(spec)
            entry = self.find(kind, request)
            label = spec.strip().removeprefix(f"{PROJECT}:").replace(f"'{PROJECT}:", "'")
            origin = Component(kind, None, label, entry.distribution, entry.version)
            value = _build(origin, entry.factory, request.args, request.kwargs | overrides)
            if entry.distribution != PROJECT:  # a name may stand for a scikit-learn estimator
                value = self._adapt(kind, value)
            return _conforming(Component(kind, value, label, entry.distribution, entry.version))
        if isinstance(spec, type):
            raise OptionError(
                f"The {KINDS[kind].noun} must be an instance, not a class: write {spec.__name__}()."
            )
        if kind == "function-class" and isinstance(spec, list | tuple):
            raise OptionError(
                "Give one function class. For several, use \"combine('a', 'b')\" or compare()."
            )
        if overrides:
            raise OptionError(f"To set {', '.join(overrides)}, give the {kind} by name.")
        supplier = self._supplier(spec)
        return _conforming(Component(kind, self._adapt(kind, spec), describe(spec), *supplier))

    def spelled(self, kind: Kind, spec: object) -> object:
        """An object as "name(arg=value)", if that makes an equal one. A file can then hold it."""
        made = type(spec)
        made_by = [x for x in self.entries() if x.kind == kind and x.factory is made]
        if not made_by or not attrs.has(made):
            return spec
        given = ((x, getattr(spec, x.name)) for x in attrs.fields(made) if x.init)
        listed = (f"{x.alias}={value!r}" for x, value in given if value is not x.default)
        owner = f"{PROJECT}:" if made_by[0].distribution == PROJECT else ""
        text = f"{owner}{made_by[0].name}({', '.join(listed)})".removesuffix("()")
        try:
            return text if (self.resolve(kind, text).value == spec) is True else spec
        except (CausalDoseError, ValueError):  # an argument is an array or a function
            return spec

    def find(self, kind: Kind, request: ParsedName) -> Entry:
        """The one entry that answers to a name."""
        owner = request.distribution and loading.normalize(request.distribution)
        # Defaults are asked for as "causaldose:name", so no plugin can change or break them.
        pool = self._builtin.entries if owner == PROJECT else self.entries()
        known = [e for e in pool if e.kind == kind and owner in (None, e.distribution)]
        matches = [entry for entry in known if entry.name == request.name]
        problems = [] if owner == PROJECT else self._installed[1]
        failures = [f"The plugin {p.plugin!r} is not loaded. {p.message}" for p in problems]
        if len(matches) > 1:
            raise PluginError(_clash(matches))
        if not matches:
            names = sorted({entry.name for entry in known})
            where = f" in {owner}" if owner else ""
            raise OptionError(
                f"There is no {KINDS[kind].noun} {request.name!r}{where}."
                f"{suggest(request.name, names)} Valid names: {', '.join(names) or 'none'}."
                + "".join(f" {failure}" for failure in failures)
            )
        for failure in failures:
            warn(failure)
        return matches[0]

    def _adapt(self, kind: Kind, value: object) -> object:
        for plugin in (self._builtin, *self._installed[0]):
            try:
                adapted = plugin.adapt(kind=kind, value=value)
            except CausalDoseError:
                raise
            except Exception as error:
                warn(
                    f"The plugin {plugin.distribution!r} was passed over: its causaldose_adapt "
                    f"failed with {type(error).__name__}: {error}"
                )
                continue
            if adapted is not None:
                return adapted
        return value

    def _supplier(self, value: object) -> tuple[str | None, str | None]:
        """The distribution whose package defines this object's class, if it is a plugin."""
        package = type(value).__module__.partition(".")[0]
        for plugin in (self._builtin, *self._installed[0]):
            if plugin.package == package:
                return plugin.distribution, plugin.version
        return None, None


def parameters(factory: Callable[..., Any]) -> inspect.Signature:
    """A factory's arguments and defaults, without annotations."""
    try:
        signature = inspect.signature(factory)
    except (TypeError, ValueError):  # compiled code need not say what it takes
        signature = inspect.signature(lambda *args, **kwargs: None)
    plain = [p.replace(annotation=p.empty) for p in signature.parameters.values()]
    return inspect.Signature(plain)


REGISTRY = Registry()


def register(kind: Kind, name: str, factory: Callable[..., Any]) -> None:
    """Give a component a name without packaging it, as in a notebook.

    Parameters
    ----------
    kind
        "outcome-learner", "exposure-learner", "function-class", "estimator", "bootstrap",
        "folds", "scenario", "adjustment", "test", "band", "estimand", "outcome" or "section".
    name
        The name to ask for it by. Registering the same name again replaces the component.
    factory
        Its class, or a function that makes it. Arguments in "name(arg=value)" go to this.

    Examples
    --------
    >>> import causaldose as cd
    >>> from sklearn.linear_model import Ridge
    >>> cd.register("outcome-learner", "ridge", Ridge)
    >>> resolve("outcome-learner", "ridge(alpha=3)")
    'ridge(alpha=3)'
    """
    check_choice("kind", kind, list(KINDS))
    loading.check_entry(name, factory)
    for entry in REGISTRY.entries():
        if (entry.kind, entry.name) == (kind, name) and entry.distribution is not None:
            raise PluginError(
                f"{entry.distribution} already has the {KINDS[kind].noun} {name!r}. "
                "Choose another name."
            )
    REGISTRY.local[kind, name] = Entry(kind, name, factory, None, None)


def resolve(kind: Kind, spec: object) -> Component[Any]:
    """Turn a name or an object into a `Component`, for a component that holds others."""
    return REGISTRY.resolve(kind, spec)


def _literal(node: ast.expr, source: str, text: str) -> Any:
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError, OverflowError, RecursionError):
        value = (ast.get_source_segment(source, node) or "")[:200]
        raise OptionError(
            f"In {text[:200]!r}, {value!r} is not a literal. Arguments are numbers, quoted text, "
            f"True, False, None, or lists of these. If it is meant as text, quote it: {value!r}."
        ) from None


def _unreadable(text: str) -> OptionError:
    return OptionError(
        f"Cannot read {text[:200]!r}. Write a name, or a name with arguments, as in "
        "\"sobolev(kappa=100, scale='raw')\"."
    )


def _build(
    origin: Component[None],
    factory: Callable[..., Any],
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
) -> Any:
    """Call a component's factory, and say in any error what was asked for."""
    try:
        return factory(*args, **kwargs)
    except OptionError as error:
        raise OptionError(f"In the {origin}: {error}") from None
    except CausalDoseError:
        raise
    except (TypeError, ValueError) as error:
        signature = parameters(factory)
        try:
            signature.bind_partial(*args, **kwargs)  # a misspelled name, before a missing one
            signature.bind(*args, **kwargs)
        except TypeError as misfit:
            names = list(signature.parameters)
            hint = "".join(suggest(key, names) for key in kwargs if key not in names)
            raise OptionError(
                f"In the {origin}: {misfit}.{hint} Valid arguments: {', '.join(names) or 'none'}."
            ) from None
        raise OptionError(f"In the {origin}: {error}") from error
    except Exception as error:
        raise origin.broke(f"could not be made: {type(error).__name__}: {error}") from error


def _conforming(component: Component[Any]) -> Component[Any]:
    for method in KINDS[component.kind].methods:
        if not callable(getattr(component.value, method, None)):
            raise OptionError(
                f"The {component} has no {method}() method. Give a name, or an object that "
                f"follows the {component.kind} interface."
            )
    _ = component.methods_text, component.declares  # bad ones are refused before any fitting
    _ = claim(component, "guarantee"), claim(component, "departure")
    return component


def _owner(entry: Entry) -> str:
    return entry.distribution or "this program"


def _clash(rivals: list[Entry]) -> str:
    first = rivals[0]
    if len({_owner(entry) for entry in rivals}) == 1:
        return f"{_owner(first)} has more than one {KINDS[first.kind].noun} named {first.name!r}."
    spellings = " or ".join(f"'{e.distribution}:{e.name}'" for e in rivals if e.distribution)
    return (
        f"The {KINDS[first.kind].noun} {first.name!r} is claimed by "
        f"{' and '.join(map(_owner, rivals))}. Write {spellings}, or uninstall one."
    )
