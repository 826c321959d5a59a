"""Copies a user's callable together with what it reads, so that a lazy call cannot read it late.

`copy.deepcopy` shares functions and classes, and cloudpickle shares those that can be imported.
Here the user's own are copied too, with their globals, closures, defaults and attributes. The code
of installed packages is shared, and so is whatever cannot be copied, such as an open file.
"""

import abc
import contextlib
import copy
import copyreg
import dataclasses
import dis
import importlib
import io
import operator
import pickle
import sys
import sysconfig
import uuid
from collections.abc import Iterator
from pathlib import PurePath
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, NoneType
from typing import Any, NamedTuple

import cloudpickle
import numpy as np
from dask.tokenize import tokenize

from .library import library_of
from .tree import Node

_PACKAGE = __name__.partition(".")[0]
_ATOMS = (NoneType, bool, int, float, complex, str, bytes)
# Their objects serve to coordinate, which a copy could not do.
_SHARED_MODULES = ("threading", "queue", "multiprocessing", "concurrent", "asyncio", "logging")
# An address tells objects apart only within one process.
_PROCESS = uuid.uuid4().hex
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")


def with_snapshots(tree: Any) -> Any:
    """The arguments of a call, with a `Snapshot` for each of the user's callables among them."""
    kind = type(tree)
    if kind is tuple:
        return tuple(map(with_snapshots, tree))
    if kind is dict:
        return {name: with_snapshots(value) for name, value in tree.items()}
    if isinstance(tree, Node):
        return tree._replace(**with_snapshots(vars(tree)))
    if kind.__module__.partition(".")[0] == _PACKAGE:
        is_record = dataclasses.is_dataclass(kind)
        return dataclasses.replace(tree, **with_snapshots(vars(tree))) if is_record else tree
    if not callable(tree):
        return tree
    copier = _Copier()
    copied, token = copier.copy(tree)
    return tree if copied is tree else Snapshot(copied, token, copier.importable, copier.owners)


class Snapshot:
    """A callable as it was at one moment. It has that callable's signature and attributes."""

    def __init__(self, function: Any, token: str, importable: list[Any], owners: list[Any]) -> None:
        self.__wrapped__, self._token = function, token
        self._importable, self._owners = importable, owners
        self._pickled: bytes | None = None

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.__wrapped__(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") and name != "__name__":
            raise AttributeError(name)
        return getattr(self.__wrapped__, name)

    def __repr__(self) -> str:
        return repr(self.__wrapped__)

    def __dask_tokenize__(self) -> Any:
        return "lsq_xp.snapshot", self._token

    def __reduce__(self) -> tuple[Any, ...]:
        if self._pickled is None:
            self._pickled = self._pickle()
        return _load, (self._pickled, self._token)

    def _pickle(self) -> bytes:
        """What cannot be pickled, such as a C library, is left to the worker's own import."""
        places = {id(g.copied): g.place for g in self._importable if g.reads_any_global}
        with contextlib.suppress(Exception):
            return _dumps(self.__wrapped__, places)
        # Data come before code, and callees before callers, so that as little as possible is left.
        for found in sorted(self._importable, key=lambda g: callable(g.copied)):
            try:
                _dumps(found.copied, places)
            except Exception:
                places[id(found.copied)] = found.place
        return _dumps(self.__wrapped__, places)


class _Global(NamedTuple):
    """The copy of something that a worker could import instead."""

    copied: Any
    place: tuple[str, str]  # its module and name
    reads_any_global: bool = False  # as by `eval`; a pickle holds only those that the code names


def _dumps(value: Any, places: dict[int, tuple[str, str]]) -> bytes:
    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> Any:
            return places.get(id(part))

    Pickler(stream := io.BytesIO()).dump(value)
    return stream.getvalue()


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, place: tuple[str, str]) -> Any:
        return operator.attrgetter(place[1])(importlib.import_module(place[0]))


def _load(pickled: bytes, token: str) -> Snapshot:
    snapshot = Snapshot(_Unpickler(io.BytesIO(pickled)).load(), token, [], [])
    snapshot._pickled = pickled
    return snapshot


class _Module:
    """Stands for a user's module, and holds copies of the attributes that are read from it."""

    def __init__(self, name: str) -> None:
        self.__name__ = name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(sys.modules[self.__name__], name)


class _Copier:
    """Each method for a kind of object returns its copy, and adds to `parts` what defines it."""

    def __init__(self) -> None:
        #: By the address of each original, which is kept so that its address is not reused.
        self.seen: dict[int, tuple[Any, Any, str]] = {}
        self.namespaces: dict[int, Any] = {}
        self.importable: list[_Global] = []
        #: Originals whose finaliser would release what their copies still use.
        self.owners: list[Any] = []

    def copy(self, value: Any) -> tuple[Any, str]:
        """The copy, and a hash of its value."""
        if type(value) in _ATOMS:
            return value, repr(value)
        if id(value) not in self.seen:
            parts: list[Any] = []
            try:
                copied = self._copy(value, parts)
            except Exception:
                copied, parts = value, [_PROCESS, id(value)]
            self.seen[id(value)] = value, copied, tokenize(type(value).__name__, parts)
        return self.seen[id(value)][1:]

    def _part(self, value: Any, parts: list[Any]) -> Any:
        copied, token = self.copy(value)
        parts.append(token)
        return copied

    def _begin(self, value: Any, copied: Any) -> Any:
        """Note a copy that is still empty, since its contents may refer to it."""
        self.seen[id(value)] = value, copied, f"cycle {len(self.seen)}"
        return copied

    def _copy(self, value: Any, parts: list[Any]) -> Any:
        kind = type(value)
        if kind in (tuple, set, frozenset):
            return kind([self._part(item, parts) for item in value])
        if kind is FunctionType:
            return self._function(value, parts)
        if kind is MethodType:
            return kind(self._part(value.__func__, parts), self._part(value.__self__, parts))
        if kind in (staticmethod, classmethod):
            return kind(self._part(value.__func__, parts))
        if kind is property:
            return kind(*(self._part(f, parts) for f in (value.fget, value.fset, value.fdel)))
        if isinstance(value, type):
            return self._class(value, parts)
        if isinstance(value, ModuleType):
            parts.append(value.__name__)
            return value
        if hasattr(kind, "__del__"):
            self.owners.append(value)
        if (
            hasattr(self.copy(kind)[0], "__del__")
            or kind.__module__.partition(".")[0] in _SHARED_MODULES
            or (library_of(value) == "pint" and not hasattr(kind, "magnitude"))  # a registry
            or (kind is np.memmap and value.mode == "r")
        ):
            raise TypeError
        if hasattr(kind, "__deepcopy__") and _is_installed(kind.__module__):
            copied = copy.deepcopy(value)
            parts.append(tokenize(copied, ensure_deterministic=False))
            return copied
        return self._object(value, parts)

    def _object(self, value: Any, parts: list[Any]) -> Any:
        """By the protocol of `pickle`, which also covers lists, dicts and partials."""
        kind, reducer = type(value), copyreg.dispatch_table.get(type(value))
        if all(base is object or not _is_installed(base.__module__) for base in kind.__mro__):
            # The user's own class need not allow pickling: its attributes are all that it holds.
            copied = self._begin(value, object.__new__(self._part(kind, parts)))
            _set_attributes(copied, self._part(object.__getstate__(value), parts))
            return copied
        reduced = reducer(value) if reducer else value.__reduce_ex__(4)
        if isinstance(reduced, str):
            parts += [getattr(value, "__module__", None), reduced]
            if isinstance(value, np.ufunc) and value.__name__.endswith("(vectorized)"):
                raise TypeError  # from `frompyfunc`: its name does not identify it
            return value
        make, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
        if kind is np.vectorize:  # its cache would still call the original
            state = vars(value) | {"_ufunc": {}}
        copied = self._part(make, parts)(*self._part(arguments, parts))
        is_empty = state is items is pairs is None and arguments == (kind,)
        if copied is value or (is_empty and type(copied) is kind):  # a singleton or a sentinel
            return value
        self._begin(value, copied)
        if (state := self._part(state, parts)) is not None:
            getattr(type(copied), "__setstate__", _set_attributes)(copied, state)
        for item in items or ():
            copied.append(self._part(item, parts))
        for key, item in pairs or ():
            copied[self._part(key, parts)] = self._part(item, parts)
        return copied

    def _function(self, function: FunctionType, parts: list[Any]) -> Any:
        parts += [function.__module__, function.__qualname__]
        if _is_installed(function.__module__) and _is_importable(function):
            return function
        code, source = function.__code__, function.__globals__
        is_own = not _is_installed(source.get("__name__"))
        namespace = source
        if is_own:
            names = "__name__", "__package__", "__file__", "__builtins__"
            about = {name: source[name] for name in names if name in source}
            namespace = self.namespaces.setdefault(id(source), about)
        cells = tuple(CellType() for _ in code.co_freevars)
        copied = self._begin(function, FunctionType(code, namespace, None, None, cells))
        for name in "__name__", "__qualname__", "__module__", "__doc__":
            setattr(copied, name, getattr(function, name))
        for name in "__defaults__", "__kwdefaults__", "__dict__":
            setattr(copied, name, self._part(getattr(function, name), parts))
        codes = list(_codes_in(code))
        parts += map(_definition, codes)
        attributes = list(dict.fromkeys(name for c in codes for name in c.co_names))
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # a variable that has no value yet
                cell.cell_contents = self._variable(original.cell_contents, attributes, parts)
        if is_own:
            self._globals(source, namespace, _global_names(codes), attributes, parts)
        if reads_any := is_own and not {"globals", "eval"}.isdisjoint(_global_names(codes)):
            namespace |= source | namespace
            parts.append(uuid.uuid4().hex)  # there is no telling what it reads
        self._note_place(function, copied, reads_any)
        return copied

    def _note_place(self, code: Any, copied: Any, reads_any_global: bool = False) -> None:
        if code.__module__ != "__main__" and _is_importable(code):
            place = code.__module__, code.__qualname__
            self.importable.append(_Global(copied, place, reads_any_global))

    def _globals(
        self, source: Any, target: Any, names: list[str], attributes: list[str], parts: list[Any]
    ) -> None:
        module = source.get("__name__")
        importable = module != "__main__" and getattr(sys.modules.get(module), "__dict__", None)
        for name in filter(source.__contains__, names):
            target[name] = copied = self._variable(source[name], attributes, parts)
            if importable is source and not isinstance(copied, FunctionType | type | _Module):
                self.importable.append(_Global(copied, (module, name)))

    def _variable(self, value: Any, attributes: list[str], parts: list[Any]) -> Any:
        """Of a user's module, only the `attributes` that the function names are copied."""
        if not isinstance(value, ModuleType) or _is_installed(value.__name__):
            return self._part(value, parts)
        module = self.namespaces.setdefault(id(value), _Module(value.__name__))
        for name in filter(vars(value).__contains__, attributes):
            # Modules may import each other, so each name is followed only once.
            nested = isinstance(vars(value)[name], ModuleType)
            others = [other for other in attributes if other != name] if nested else []
            self._globals(vars(value), vars(module), [name], others, parts)
        parts.append(value.__name__)
        return module

    def _class(self, cls: type, parts: list[Any]) -> type:
        parts += [cls.__module__, cls.__qualname__]
        # An error must stay one that the caller can catch.
        if _is_installed(cls.__module__) or issubclass(cls, BaseException):
            return cls
        if type(cls) not in (type, abc.ABCMeta):  # such as an Enum, which is not rebuilt this way
            parts += [_PROCESS, id(cls)]
            return cls
        bases, members = self._part(cls.__bases__, parts), dict(vars(cls))
        members.pop("__del__", None)
        if id(cls) in self.seen:  # a method of a base refers to it
            return self.seen[id(cls)][1]
        data = {
            name: members.pop(name)
            for name, member in vars(cls).items()
            if name.startswith("__") and name.endswith("__") and not hasattr(member, "__get__")
        }
        metaclass: Any = type(cls)
        copied: type = metaclass(cls.__name__, bases, data | {"__qualname__": cls.__qualname__})
        self._begin(cls, copied)
        for name, member in members.items():
            # Python has made the descriptors of slots, and the registry of an abstract class, anew.
            if getattr(member, "__objclass__", None) is not cls and name != "_abc_impl":
                parts.append(name)
                setattr(copied, name, self._part(member, parts))
        self._note_place(cls, copied)
        return copied


def _set_attributes(target: Any, state: Any) -> None:
    attributes, slots = state if isinstance(state, tuple) else (state, {})
    for name, value in (attributes or {}).items():
        vars(target)[name] = value
    for name, value in slots.items():
        object.__setattr__(target, name, value)


def _codes_in(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _codes_in(constant)


def _definition(code: CodeType) -> str:
    """What a function does, wherever it was written."""
    constants = [c for c in code.co_consts if not isinstance(c, CodeType)]
    arguments = code.co_argcount, code.co_kwonlyargcount, code.co_flags, code.co_varnames
    return repr((code.co_code, code.co_exceptiontable, code.co_names, constants, arguments))


def _global_names(codes: list[CodeType]) -> list[str]:
    steps = (step for code in codes for step in dis.get_instructions(code))
    return list(dict.fromkeys(s.argval for s in steps if s.opname in ("LOAD_GLOBAL", "LOAD_NAME")))


def _is_importable(code: Any) -> bool:
    """Whether a function or a class is found under its name."""
    found: Any = sys.modules.get(code.__module__)
    for name in code.__qualname__.split("."):
        found = getattr(found, name, None)
    return found is code


def _is_installed(name: str | None) -> bool:
    """Whether a module is part of Python, of this package or of another installed one."""
    if name == "__main__" or name is None or name not in sys.modules:
        return False
    package, path = name.partition(".")[0], vars(sys.modules[name]).get("__file__")
    if path is None:
        return package in sys.stdlib_module_names or (package != name and _is_installed(package))
    in_site = not {"site-packages", "dist-packages"}.isdisjoint(PurePath(path).parts)
    return in_site or package == _PACKAGE or path.startswith(_STANDARD_LIBRARY)
