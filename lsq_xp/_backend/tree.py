"""Nested records of arrays, which can be cut into tiles and which JAX sees as pytrees."""

import inspect
import sys
import threading
from collections.abc import Callable, Iterator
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
        self.__setstate__(fields)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        register_with_jax()
        self.__dict__.update(fields)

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
    if tree is None:
        return None
    if isinstance(tree, Node):
        return tree._replace(
            **{
                name: tree_map(function, getattr(tree, name), *[getattr(o, name) for o in others])
                for name in tree._children
            }
        )
    if isinstance(tree, tuple):
        mapped = [tree_map(function, *branches) for branches in zip(tree, *others, strict=True)]
        return type(tree)(*mapped) if hasattr(tree, "_fields") else tuple(mapped)
    return function(tree, *others)


def leaves(tree: Any) -> Iterator[Any]:
    """The leaves, in the order in which `tree_map` visits them."""
    if isinstance(tree, Node):
        for name in tree._children:
            yield from leaves(getattr(tree, name))
    elif isinstance(tree, tuple):
        for branch in tree:
            yield from leaves(branch)
    elif tree is not None:
        yield tree


def with_leaves(tree: Any, new: Any) -> Any:
    """The same tree, holding the leaves in `new`."""
    supply = iter(new)
    return tree_map(lambda _: next(supply), tree)
