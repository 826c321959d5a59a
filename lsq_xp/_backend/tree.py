"""Nested records of arrays, which can be cut into tiles and which JAX sees as pytrees."""

import functools
import inspect
import sys
import threading
from collections.abc import Callable
from typing import Any, ClassVar, Self, dataclass_transform

_unregistered: list[type["Node"]] = []
_registering = threading.Lock()


@dataclass_transform(kw_only_default=True, frozen_default=True)
class Node:
    """An immutable record. Annotated fields hold arrays or trees, unless listed in `_static`."""

    _static: ClassVar[tuple[str, ...]] = ()
    _children: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        declared = [
            name
            for base in reversed(cls.__mro__)
            for name, kind in inspect.get_annotations(base).items()
            if "ClassVar" not in str(kind)
        ]
        cls._children = tuple(dict.fromkeys(n for n in declared if n not in cls._static))
        _unregistered.append(cls)

    def __init__(self, **fields: Any) -> None:
        if _unregistered and "jax" in sys.modules:
            register_with_jax()
        self.__dict__.update(fields)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        Node.__init__(self, **fields)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: cannot set {name!r}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable: cannot delete {name!r}")

    def _replace(self, **changes: Any) -> Self:
        new = object.__new__(type(self))
        new.__dict__.update(self.__dict__, **changes)
        return new

    def _flatten(self) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        children = tuple(getattr(self, name) for name in self._children)
        return children, tuple(getattr(self, name) for name in self._static)

    @classmethod
    def _unflatten(cls, static: tuple[Any, ...], children: Any) -> Self:
        new = object.__new__(cls)
        new.__dict__.update(zip(cls._static + cls._children, (*static, *children), strict=True))
        return new


_BRANCHING = (Node, tuple)


def register_with_jax() -> None:
    """Make every record a pytree, once the user has imported JAX."""
    if _unregistered and hasattr(jax := sys.modules.get("jax"), "tree_util"):
        with _registering:
            while _unregistered:
                cls = _unregistered[-1]
                jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)  # type: ignore[union-attr]
                _unregistered.pop()


def tree_map(function: Callable[..., Any], tree: Any, *others: Any) -> Any:
    """Apply `function` to matching leaves. Tuples and records branch; None is empty."""
    if others:
        return with_leaves(tree, map(function, leaves(tree), *map(leaves, others)))
    if not isinstance(tree, _BRANCHING):
        return None if tree is None else function(tree)
    if isinstance(tree, tuple):
        return tuple.__new__(type(tree), map(functools.partial(tree_map, function), tree))
    new = object.__new__(type(tree))
    fields = new.__dict__
    fields.update(tree.__dict__)
    for name in tree._children:
        if (child := fields[name]) is not None:
            fields[name] = (
                tree_map(function, child) if isinstance(child, _BRANCHING) else function(child)
            )
    return new


def leaves(tree: Any) -> list[Any]:
    """The leaves, in the order in which `tree_map` visits them."""
    found, waiting = [], [tree]
    while waiting:
        if (branch := waiting.pop()) is None:
            continue
        if not isinstance(branch, _BRANCHING):
            found.append(branch)
        elif isinstance(branch, tuple):
            waiting += branch
        else:
            waiting += map(branch.__dict__.get, branch._children)
    return found[::-1]


def first_leaf(tree: Any) -> Any:
    branch = tree
    while isinstance(branch, _BRANCHING):
        branch = branch[0] if isinstance(branch, tuple) else branch.__dict__[branch._children[0]]
    return leaves(tree)[0] if branch is None else branch


def batch_size(batch: Any) -> int:
    """The number of signals in a tree whose leaves have a row for each, or one for all."""
    for a in leaves(batch):
        if a.shape[0] != 1:
            return int(a.shape[0])
    return 1


def with_leaves(tree: Any, new: Any) -> Any:
    """The same tree, holding the leaves in `new`."""
    supply = iter(new)
    return tree_map(lambda _: next(supply), tree)
