"""What every basis offers, and the sum of two."""

from collections.abc import Callable
from typing import Any, ClassVar

from .._arrays import from_rows, identity, read_numbers, samples_last, to_rows, working_type
from .._backend import Array, Backend, DType, Node, common_backend, leaves, tree_map
from .._checks import broadcast_shapes, check_terms
from .._data import Predictors, Units, read_predictors
from .._distributed import distributed
from .binding import BatchSpec, Binding
from .joined import JoinedBasis, around
from .working import WorkingBasis


class Basis(Node):
    """A set of terms to fit. Immutable; `a + b` has the terms of `a`, then those of `b`.

    This class is for annotations and `isinstance`, not to be made or subclassed. Two bases are
    equal if their options are, and any arrays that they hold are the very same objects.

    Attributes
    ----------
    name : str or None
        What the labels of the terms start with: `name="M2"` turns `cos1` into `M2_cos1`. The
        constant `1` keeps its label, since all the parts of a sum share it.
    """

    #: In the basis of a fit, the units of its x, to which a later x is converted.
    _units: Units | None = None
    name: str | None = None
    _static: ClassVar[tuple[str, ...]] = ("_units", "name")

    def __init_subclass__(cls) -> None:
        cls._static = tuple(dict.fromkeys((*Basis._static, *cls._static)))
        super().__init_subclass__()

    def __len__(self) -> int:
        """The number of terms."""
        return len(self._own_labels())

    def __add__(self, other: "Basis") -> "Basis":
        if not isinstance(other, Basis):
            return NotImplemented
        total = Sum(_parts=self._summands() + other._summands())
        check_terms("the sum of bases", len(total))
        return total

    def __radd__(self, other: int) -> "Basis":
        """`sum` starts from zero."""
        return self if type(other) is int and other == 0 else NotImplemented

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
        """A label for each term."""
        return with_prefix(self.name, self._own_labels())

    def _own_labels(self) -> tuple[str, ...]:
        """The labels without the `name`."""
        raise NotImplementedError

    def _name_argument(self) -> str:
        """The end of the arguments in a `repr`."""
        return "" if self.name is None else f", name={self.name!r}"

    def _constant(self) -> int | None:
        """The index of the built-in term 1, if there is one."""
        return None

    def _spline_shape(self) -> tuple[int, ...] | None:
        """The number of terms, if they are those of one spline."""
        return None

    def _differences(self, order: int, backend: Backend, dtype: DType) -> Array:
        """The matrix `(rows, n)` of Δ^order over each spline's terms; with no spline, over all."""
        rows = self._spline_differences(order, backend, dtype)
        return difference_matrix(len(self), order, backend, dtype) if rows is None else rows

    def _spline_differences(self, order: int, backend: Backend, dtype: DType) -> Array | None:
        if not self._spline_shape():
            return None
        return difference_matrix(len(self), order, backend, dtype)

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


def check_name(name: Any) -> str | None:
    if name is not None and not isinstance(name, str):
        raise TypeError(f"name must be text, such as 'M2', not {name!r:.60}")
    if name == "":
        raise ValueError("name must not be empty; leave it out for terms without a prefix")
    return None if name is None else str(name)


def with_prefix(name: str | None, labels: tuple[str, ...]) -> tuple[str, ...]:
    if name is None:
        return labels
    return tuple(label if label == "1" else f"{name}_{label}" for label in labels)


def difference_matrix(n: int, order: int, backend: Backend, dtype: DType) -> Array:
    """Δ^order of n coefficients. It has no rows if there are too few of them."""
    rows = identity(n, dtype, backend)
    for _ in range(min(order, n)):
        rows = rows[1:, :] - rows[:-1, :] if rows.shape[0] > 1 else rows[:0, :]
    return rows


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

    def _own_labels(self) -> tuple[str, ...]:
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

    def _spline_differences(self, order: int, backend: Backend, dtype: DType) -> Array | None:
        xp, blocks, start, n = backend.xp, [], 0, len(self)
        for part, dropped in zip(self._parts, self._dropped(), strict=True):
            stop = start + len(part) - (dropped is not None)
            if (rows := part._spline_differences(order, backend, dtype)) is not None:
                before, after = (
                    backend.zeros((rows.shape[0], k), dtype) for k in (start, n - stop)
                )
                kept = [rows[:, terms] for terms in around(dropped)]
                blocks.append(xp.concat([before, *kept, after], axis=1))
            start = stop
        return xp.concat(blocks) if blocks else None

    def _working_basis(self, spec: BatchSpec) -> WorkingBasis:
        return self._join(tuple(part._working_basis(spec) for part in self._parts))

    def _bind(self, binding: Binding) -> tuple[WorkingBasis, Basis]:
        workings, parts = zip(*(part._bind(binding) for part in self._parts), strict=True)
        return self._join(workings), Sum(_parts=parts)

    def _join(self, workings: tuple[WorkingBasis, ...]) -> WorkingBasis:
        return JoinedBasis(parts=workings, dropped=self._dropped(), constant=self._constant())
