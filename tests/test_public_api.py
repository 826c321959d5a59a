"""The public names and signatures stay as released, which is as `public_api.txt` lists them."""

import ast
import enum
import importlib
import inspect
import pkgutil
from pathlib import Path

import pytest

import lsq_xp as lsq

RECORD = Path(__file__).with_name("public_api.txt")
MODULES = ("lsq_xp", "lsq_xp.fft", "lsq_xp.models", "lsq_xp.xarray")
OPERATORS = {
    "__add__",
    "__call__",
    "__eq__",
    "__getitem__",
    "__hash__",
    "__iter__",
    "__len__",
    "__mul__",
    "__radd__",
}


def is_public(name):
    return not name.startswith("_")


def is_ours(value):
    return getattr(value, "__module__", "").partition(".")[0] == "lsq_xp"


def signature(function):
    """Names, order, kinds and defaults. Annotations are left out, since no call depends on them."""
    parameters = inspect.signature(function).parameters.values()
    return inspect.Signature([p.replace(annotation=p.empty) for p in parameters])


def describe_class(path, cls):
    parents = (c for c in cls.__mro__[1:] if c.__name__ in lsq.__all__ or not is_ours(c))
    yield f"{path}: class, derived from {next(parents).__name__}"
    if issubclass(cls, enum.Enum):
        yield from (f"{path}.{name} = {member.value}" for name, member in cls.__members__.items())
    if issubclass(cls, tuple):
        yield f"{path}: unpacks as ({', '.join(cls._fields)})"
    # Results are made by the library alone, through an initialiser that names no argument.
    if is_ours(cls.__init__) and cls.__init__.__code__.co_argcount > 1:
        yield f"{path}{signature(cls)}"

    # What Python's own classes contribute varies with its release.
    owners = filter(is_ours, cls.__mro__)
    names = {name for owner in owners for name in (*vars(owner), *inspect.get_annotations(owner))}
    for name in sorted(names - set(getattr(cls, "__members__", ()))):
        member = getattr(cls, name, None)
        if is_public(name) or (name in OPERATORS and is_ours(member)):
            yield f"{path}.{name}{signature(member) if callable(member) else ''}"


def describe(path, value):
    if inspect.isclass(value):
        yield from describe_class(path, value)
    else:
        yield f"{path}{signature(value)}" if callable(value) else path


def offered():
    """A line for each thing that a user can rely on."""
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    # Users hold one of these, though no module exports its class.
    yield from describe("lsq_xp.lstsq()", type(lsq.lstsq([[1.0]], [1.0])))


def recorded():
    lines = RECORD.read_text(encoding="utf-8").splitlines()
    return {line for line in lines if line and not line.startswith("#")}


def parameters(line):
    """The path of a callable, and its positional and keyword parameters with their defaults."""
    path, _, rest = line.partition("(")
    arguments = ast.parse(f"def f({rest}: ...").body[0].args
    defaults = [None] * (len(arguments.args) - len(arguments.defaults)) + arguments.defaults
    positional, keyword = (
        [(name.arg, value and ast.unparse(value)) for name, value in zip(*pairs, strict=True)]
        for pairs in ((arguments.args, defaults), (arguments.kwonlyargs, arguments.kw_defaults))
    )
    return (path, bool(arguments.vararg), bool(arguments.kwarg)), positional, dict(keyword)


def extends(new, old):
    """Whether every call that the signature `old` takes means the same to `new`."""
    are_calls = all(line.endswith(")") and ": " not in line for line in (new, old))
    if not (are_calls and new.startswith(old.partition("(")[0] + "(")) or "()." in new:
        return False
    (path, positional, keyword), (old_path, old_positional, old_keyword) = map(
        parameters, (new, old)
    )
    kept = zip(old_positional, positional, strict=False)
    return (
        path == old_path
        and len(positional) == len(old_positional)
        and all(was[0] == now[0] and was[1] in (None, now[1]) for was, now in kept)
        and old_keyword.items() <= keyword.items()
        and all(default or name in old_keyword for name, default in keyword.items())
    )


def test_only_optional_arguments_extend_a_signature():
    assert extends("f(a, b=None, *, c=1, d=2)", "f(a, b, *, c=1)")
    for new in "f(b, a=0, *, c=1)", "f(a, b=1, *, c=1)", "f(a, b=0)", "f(a, b=0, *, c=1, d)":
        assert not extends(new, "f(a, b=0, *, c=1)")


def test_nothing_released_is_removed_or_changed():
    now = set(offered())
    lost = sorted(old for old in recorded() - now if not any(extends(new, old) for new in now))
    assert not lost, "\n".join(["Users rely on these, which are no longer offered:", *lost])


def test_everything_offered_is_recorded():
    new = sorted(set(offered()) - recorded())
    assert not new, "\n".join([f"Make these private, or add them to {RECORD.name}:", *new])


def test_no_other_module_is_public():
    found = [module.name for module in pkgutil.walk_packages(lsq.__path__, "lsq_xp.")]
    assert {"lsq_xp", *(name for name in found if "._" not in name)} == set(MODULES)


@pytest.mark.parametrize("path", MODULES)
def test_no_public_name_is_left_out_of_all(path):
    module = importlib.import_module(path)
    names = {
        name
        for name, value in vars(module).items()
        if is_public(name) and not inspect.ismodule(value)
        # A package's names are all on offer, but a plain module also holds what it imports.
        if hasattr(module, "__path__") or getattr(value, "__module__", None) == path
    }
    assert names <= set(module.__all__)


def test_accessors_are_registered_as_lsq():
    import xarray as xr

    from lsq_xp.xarray import DataArrayAccessor, DatasetAccessor

    assert (xr.DataArray.lsq, xr.Dataset.lsq) == (DataArrayAccessor, DatasetAccessor)
