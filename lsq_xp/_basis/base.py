"""What every basis offers, and the sum of two."""

from collections.abc import Callable
from typing import Any, ClassVar

from .._arrays import from_rows, read_numbers, samples_last, to_rows, working_type
from .._backend import Array, Backend, DType, Node, common_backend, leaves, tree_map
from .._checks import broadcast_shapes, check_terms
from .._data import Predictors, Units, read_predictors
from .._distributed import distributed
from .binding import BatchSpec, Binding
from .joined import JoinedBasis
from .working import WorkingBasis


class Basis(Node):
    """A set of terms to fit. Immutable; `a + b` has the terms of `a`, then those of `b`.

    This class is for annotations and `isinstance`, not to be made or subclassed. Two bases are
    equal if their options are, and any arrays that they hold are the very same objects.
    """

    #: In the basis of a fit, the units of its x, to which a later x is converted.
    _units: Units | None = None
    _static: ClassVar[tuple[str, ...]] = ("_units",)

    def __init_subclass__(cls) -> None:
        cls._static = ("_units", *(name for name in cls._static if name != "_units"))
        super().__init_subclass__()

    def __len__(self) -> int:
        """The number of terms."""
        return len(self._labels())

    def __add__(self, other: "Basis") -> "Basis":
        if not isinstance(other, Basis):
            return NotImplemented
        total = Sum(_parts=self._summands() + other._summands())
        check_terms("the sum of bases", len(total))
        return total

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Basis) and _identity(self) == _identity(other)

    def __hash__(self) -> int:
        return hash(_identity(self))

    @distributed
    def matrix(self, x: Any) -> Array:
        """The terms at x `(..., m)`, as `(..., m, n)`. A scalar x has no axis m."""
        backend = common_backend(x=x, basis=self)
        with backend.active():
            spec, rows, scalar = self._locate(backend, x, backend.xp.float32, ())
            columns = self._working_basis(spec).columns(rows, spec.dtype)
            matrix = from_rows(backend.xp.permute_dims(columns, (1, 2, 0)), spec.batch)
            return matrix[..., 0, :] if scalar else matrix

    @distributed
    def evaluate(self, coef: Any, x: Any) -> Array:
        """Σ coef·term at x `(..., m)`, for `coef` `(..., n)`. A scalar x has no axis m."""
        backend = common_backend(coef=coef, x=x, basis=self)
        with backend.active():
            coef = read_numbers(coef, "coef", backend)
            if coef.ndim == 0 or coef.shape[-1] != len(self):
                raise ValueError(
                    f"coef must have shape (..., {len(self)}) for {self!r}, "
                    f"but its shape is {tuple(coef.shape)}"
                )
            coef = backend.cast(coef, working_type(coef, backend))
            spec, rows, scalar = self._locate(backend, x, coef.dtype, coef.shape[:-1])
            coef = backend.take_rows(to_rows(coef, spec.batch))
            values = from_rows(self._working_basis(spec).series(coef, rows), spec.batch)
            return values[..., 0] if scalar else values

    def _locate(
        self, backend: Backend, x: Any, least: DType, coef_batch: tuple[int, ...]
    ) -> tuple[BatchSpec, Predictors, bool]:
        fitted = next(filter(None, (part._units for part in self._summands())), None)
        predictors, _, several, units = read_predictors(x, backend, least, fitted)
        scalar = all(p.high.ndim == 0 for p in predictors)
        predictors = tree_map(lambda a: samples_last(a, -1), predictors)
        shapes = {
            f"x[{i}]" if several else "x": p.high.shape[:-1] for i, p in enumerate(predictors)
        }
        batch = broadcast_shapes(**shapes, coef=coef_batch, **self._batches())
        rows = backend.take_rows(tree_map(lambda a: to_rows(a, batch), predictors))
        return BatchSpec(backend, predictors[0].dtype, batch, several, units), rows, scalar

    def _batches(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the parameters that have one value per signal."""
        shapes: dict[str, tuple[int, ...]] = {}
        for part in self._summands():
            for name, shape in part._own_batches().items():
                shapes[name] = broadcast_shapes(**{"the basis": shapes.get(name, ()), name: shape})
        return shapes

    def _own_batches(self) -> dict[str, tuple[int, ...]]:
        shapes: dict[str, tuple[int, ...]] = {}
        for field in self._children:
            name = f"{field.strip('_')} of {type(self).__name__}"
            for array in leaves(getattr(self, field)):
                both = {"the basis": shapes.get(name, ()), name: tuple(array.shape)}
                shapes[name] = broadcast_shapes(**both)
        return shapes

    def _with_operands(self, part: Callable[[Array, int], Any]) -> "Basis":
        """This basis with `part(array, core axes)` in place of each per-signal array."""
        return tree_map(lambda a: part(a, 0), self)

    def _summands(self) -> tuple["Basis", ...]:
        return (self,)

    def _in_units(self, units: Units) -> "Basis":
        """This basis, as that of a fit whose x had these units."""
        return self._replace(_units=units if any(units) else None)

    def _labels(self) -> tuple[str, ...]:
        """A name for each term."""
        raise NotImplementedError

    def _constant(self) -> int | None:
        """The index of the built-in term 1, if there is one."""
        return None

    def _working_basis(self, spec: BatchSpec) -> WorkingBasis:
        """The terms as the user sees them."""
        raise NotImplementedError

    def _bind(self, binding: Binding) -> tuple[WorkingBasis, "Basis"]:
        """The terms to solve for in a fit, and this basis with what the fit filled in."""
        return self._working_basis(binding), self

    def _need_one_predictor(self, spec: BatchSpec) -> None:
        if spec.several:
            raise TypeError(
                f"x is a tuple of predictors, but {type(self).__name__} takes one array; "
                "only Functions takes several"
            )


def check_basis(basis: Any) -> Basis:
    if not isinstance(basis, Basis) or type(basis) is Basis:
        raise TypeError(f"basis must be a basis such as Polynomial(2), not {basis!r:.60}")
    return basis


def _identity(tree: Any) -> Any:
    """What makes two bases equal: their options, and the very same arrays."""
    if isinstance(tree, Node):
        children, static = tree._flatten()
        return type(tree), static[isinstance(tree, Basis) :], _identity(children)
    return tuple(map(_identity, tree)) if isinstance(tree, tuple) else id(tree)


class Sum(Basis):
    """The terms of several bases in turn. Of their built-in constants, only the first is kept."""

    _parts: tuple[Basis, ...]

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._parts))

    def _summands(self) -> tuple[Basis, ...]:
        return self._parts

    def _with_operands(self, part: Callable[[Array, int], Any]) -> Basis:
        return self._replace(_parts=tuple(basis._with_operands(part) for basis in self._parts))

    def _in_units(self, units: Units) -> Basis:
        return self._replace(_parts=tuple(part._in_units(units) for part in self._parts))

    def _dropped(self) -> tuple[int | None, ...]:
        constants = [part._constant() for part in self._parts]
        first = next((i for i, index in enumerate(constants) if index is not None), None)
        return tuple(None if i == first else index for i, index in enumerate(constants))

    def _labels(self) -> tuple[str, ...]:
        return tuple(
            label
            for part, dropped in zip(self._parts, self._dropped(), strict=True)
            for index, label in enumerate(part._labels())
            if index != dropped
        )

    def _constant(self) -> int | None:
        offset = 0
        for part in self._parts:
            if (index := part._constant()) is not None:
                return offset + index
            offset += len(part)
        return None

    def _working_basis(self, spec: BatchSpec) -> WorkingBasis:
        return self._join(tuple(part._working_basis(spec) for part in self._parts))

    def _bind(self, binding: Binding) -> tuple[WorkingBasis, Basis]:
        workings, parts = zip(*(part._bind(binding) for part in self._parts), strict=True)
        return self._join(workings), Sum(_parts=parts)

    def _join(self, workings: tuple[WorkingBasis, ...]) -> WorkingBasis:
        return JoinedBasis(parts=workings, dropped=self._dropped(), constant=self._constant())
