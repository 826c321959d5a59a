"""What every basis offers, and their sums and products."""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from .._arrays import from_rows, identity, read_numbers, samples_last, to_rows, working_type
from .._backend import Array, Backend, DType, Node, backend_of, common_backend, leaves, tree_map
from .._checks import broadcast_shapes, check_terms
from .._data import Predictors, Units, is_several, read_predictors
from .._distributed import distributed
from .binding import BatchSpec, Binding
from .joined import JoinedBasis, around
from .product import ProductBasis
from .working import WorkingBasis


class Basis(Node):
    """A set of terms to fit. Immutable.

    `a + b` has the terms of `a`, then those of `b`, and `sum` adds many. The constant is kept only
    once. A spline holds it, so a later constant is dropped, or else a later spline's first term.

    `a * b` is the tensor product, for x = (x₀, x₁): term i of `a` at x₀ times term j of `b` at x₁
    is term `i * len(b) + j`. A third factor takes a third predictor.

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

    def __mul__(self, other: "Basis") -> "Basis":
        if not isinstance(other, Basis):
            return NotImplemented
        product = Product(_parts=self._factors() + other._factors())
        for factor in product._parts:
            if factor._predictors() is not None:
                raise TypeError(
                    f"each factor of a product takes one predictor, but {factor!r:.60} takes "
                    "several; multiply its parts one by one, and add the products"
                )
        check_terms("the product of bases", len(product))
        return product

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
            n = len(self._for_predictors(len(x)) if is_several(x) else self)
            if coef.ndim == 0 or coef.shape[-1] != n:
                raise ValueError(
                    f"coef must have shape (..., {n}) for {self!r}, "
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
        fitted, several = self._fitted_units(), self._predictors() is not None
        predictors, _, several, units = read_predictors(x, backend, least, fitted, several)
        scalar = all(p.high.ndim == 0 for p in predictors)
        predictors = tree_map(lambda a: samples_last(a, -1), predictors)
        if len(lengths := {p.high.shape[-1] for p in predictors} - {1}) > 1:
            raise ValueError(
                f"the predictors in x have {sorted(lengths)} points, but they must broadcast "
                "against each other; np.ogrid makes a grid"
            )
        shapes = {
            f"x[{i}]" if several else "x": p.high.shape[:-1] for i, p in enumerate(predictors)
        }
        batch = broadcast_shapes(**shapes, coef=coef_batch, **self._batches())
        rows = backend.take_rows(tree_map(lambda a: to_rows(a, batch), predictors))
        return BatchSpec(backend, predictors[0].dtype, batch, several, units), rows, scalar

    def _batches(self) -> dict[str, tuple[int, ...]]:
        """The shapes of the parameters that have one value per signal."""
        return self._own_batches()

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

    def _factors(self) -> tuple["Basis", ...]:
        return (self,)

    def _predictors(self) -> int | None:
        """The length of the tuple that x has to be, if it has to be one."""
        return None

    def _for_predictors(self, count: int) -> "Basis":
        """This basis with the terms that it has for a tuple of that many predictors."""
        return self

    def _fitted_units(self) -> Units | None:
        return self._units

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

    def _constant_terms(self) -> Sequence[int]:
        """The terms that add up to a constant: the built-in one, all those of a spline, or none."""
        if (index := self._constant()) is not None:
            return (index,)
        return range(len(self) if self._is_spline() else 0)

    def _is_spline(self) -> bool:
        """Whether the terms are those of one spline."""
        return False

    def _differences(self, order: int, backend: Backend, dtype: DType) -> Array:
        """The matrix `(rows, n)` of Δ^order over each spline's terms; with no spline, over all."""
        rows = self._spline_differences(order, backend, dtype)
        return difference_matrix(len(self), order, backend, dtype) if rows is None else rows

    def _spline_differences(self, order: int, backend: Backend, dtype: DType) -> Array | None:
        if not self._is_spline():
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
                "multiply a basis for each predictor, as in a * b or a * Polynomial(0)"
            )

    def _need_predictors(self, spec: BatchSpec) -> None:
        if not spec.several or len(spec.units) != self._predictors():
            given = f"a tuple of {len(spec.units)}" if spec.several else "one array"
            raise TypeError(
                f"x must be a tuple of {self._predictors()} predictors for {self!r:.80}, but it "
                f"is {given}"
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


class _Composite(Basis):
    """A basis that is made of others."""

    _parts: tuple[Basis, ...]

    def _with_operands(self, part: Callable[[Array, int], Any]) -> Basis:
        return self._replace(_parts=tuple(basis._with_operands(part) for basis in self._parts))

    def _own_batches(self) -> dict[str, tuple[int, ...]]:
        shapes: dict[str, tuple[int, ...]] = {}
        for part in self._parts:
            for name, shape in part._own_batches().items():
                shapes[name] = broadcast_shapes(**{"the basis": shapes.get(name, ()), name: shape})
        return shapes


class Sum(_Composite):
    """The terms of several bases in turn.

    The first that holds the constant keeps it. Each later one drops its constant, or else the
    first of the terms that add up to it, as those of a spline do.
    """

    def __repr__(self) -> str:
        return " + ".join(map(repr, self._parts))

    def _summands(self) -> tuple[Basis, ...]:
        return self._parts

    def _in_units(self, units: Units) -> Basis:
        return self._replace(_parts=tuple(part._in_units(units) for part in self._parts))

    def _fitted_units(self) -> Units | None:
        return next(filter(None, (part._fitted_units() for part in self._parts)), None)

    def _predictors(self) -> int | None:
        return next(filter(None, (part._predictors() for part in self._parts)), None)

    def _for_predictors(self, count: int) -> Basis:
        total = self._replace(_parts=tuple(part._for_predictors(count) for part in self._parts))
        check_terms("the sum of bases", len(total))
        return total

    def _dropped(self) -> tuple[int | None, ...]:
        constants = [part._constant_terms() for part in self._parts]
        first = next((i for i, terms in enumerate(constants) if terms), None)
        return tuple(
            terms[0] if terms and i != first else None for i, terms in enumerate(constants)
        )

    def _own_labels(self) -> tuple[str, ...]:
        return tuple(
            label
            for part, dropped in zip(self._parts, self._dropped(), strict=True)
            for index, label in enumerate(part._labels())
            if index != dropped
        )

    def _part_with_constant(self) -> tuple[int, Basis]:
        """The first part that holds the constant, if any does, and where its terms start."""
        k = next((k for k, part in enumerate(self._parts) if part._constant_terms()), 0)
        return sum(map(len, self._parts[:k])), self._parts[k]

    def _constant(self) -> int | None:
        start, part = self._part_with_constant()
        return None if (index := part._constant()) is None else start + index

    def _constant_terms(self) -> Sequence[int]:
        start, part = self._part_with_constant()
        return tuple(start + index for index in part._constant_terms())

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
        total = self._for_predictors(len(spec.units)) if spec.several else self
        return self._join(tuple(part._working_basis(spec) for part in total._summands()))

    def _bind(self, binding: Binding) -> tuple[WorkingBasis, Basis]:
        total = self._for_predictors(len(binding.units)) if binding.several else self
        workings, parts = zip(*(part._bind(binding) for part in total._summands()), strict=True)
        return self._join(workings), Sum(_parts=parts)

    def _join(self, workings: tuple[WorkingBasis, ...]) -> WorkingBasis:
        constants = tuple([part._constant_terms() for part in self._parts])
        return JoinedBasis(parts=workings, dropped=self._dropped(), constant_terms=constants)


class Product(_Composite):
    """The tensor product of a basis for each predictor. The last one's terms run fastest."""

    def __len__(self) -> int:
        """The number of terms."""
        return math.prod(map(len, self._parts))

    def __repr__(self) -> str:
        return " * ".join(
            f"({part})" if isinstance(part, Sum) else repr(part) for part in self._parts
        )

    def _factors(self) -> tuple[Basis, ...]:
        return self._parts

    def _in_units(self, units: Units) -> Basis:
        pairs = zip(self._parts, units, strict=True)
        return self._replace(_parts=tuple(part._in_units((unit,)) for part, unit in pairs))

    def _fitted_units(self) -> Units | None:
        units = tuple((part._fitted_units() or (None,))[0] for part in self._parts)
        return units if any(units) else None

    def _predictors(self) -> int:
        return len(self._parts)

    def _own_labels(self) -> tuple[str, ...]:
        return product_labels([part._labels() for part in self._parts])

    def _constant(self) -> int | None:
        has_one = all(part._constant() is not None for part in self._parts)
        return self._constant_terms()[0] if has_one else None

    def _constant_terms(self) -> Sequence[int]:
        terms: tuple[int, ...] = (0,)
        for part in self._parts:
            size, own = len(part), part._constant_terms()
            terms = tuple(i * size + j for i in terms for j in own)
        return terms

    def _spline_differences(self, order: int, backend: Backend, dtype: DType) -> Array | None:
        """I ⊗ Δ ⊗ I for each factor with a spline: Eilers and Marx, Chemometr. Intell. Lab. 66."""
        sizes, blocks = [len(part) for part in self._parts], []
        for k, part in enumerate(self._parts):
            if (rows := part._spline_differences(order, backend, dtype)) is not None:
                before = identity(math.prod(sizes[:k]), dtype, backend)
                after = identity(math.prod(sizes[k + 1 :]), dtype, backend)
                blocks.append(_kronecker(_kronecker(before, rows), after))
        return backend.xp.concat(blocks) if blocks else None

    def _working_basis(self, spec: BatchSpec) -> WorkingBasis:
        self._need_predictors(spec)
        factors = spec.for_each_predictor(lambda k, one: self._parts[k]._working_basis(one))
        return ProductBasis(factors=factors, degrees=None)

    def _bind(self, binding: Binding) -> tuple[WorkingBasis, Basis]:
        self._need_predictors(binding)
        bound = binding.for_each_predictor(lambda k, one: self._parts[k]._bind(one))
        factors, parts = zip(*bound, strict=True)
        return ProductBasis(factors=factors, degrees=None), Product(_parts=parts)


def product_labels(factors: Sequence[Sequence[str]]) -> tuple[str, ...]:
    """Such as `B2*cos1`. The powers of the k-th predictor are those of `x<k>`."""
    numbered = (
        [re.sub(r"(^|_)x(?=(\^\d+)?$)", rf"\1x{k}", label) for label in labels]
        for k, labels in enumerate(factors)
    )
    return tuple(
        "1" if set(term) == {"1"} else "*".join(term) for term in itertools.product(*numbered)
    )


def _kronecker(a: Array, b: Array) -> Array:
    shape = a.shape[0] * b.shape[0], a.shape[1] * b.shape[1]
    return backend_of(a).xp.reshape(a[:, None, :, None] * b[None, :, None, :], shape)
