"""The working basis of a sum of bases."""

import functools
import operator
from collections.abc import Iterator, Sequence

from .._backend import Array, DType, backend_of, batch_size, tree_map
from .._data import Predictors, Range
from .._doubled import Doubled
from .working import Rows, WorkingBasis


class JoinedBasis(WorkingBasis):
    """Several working bases side by side, less the term that each has `dropped`."""

    parts: tuple[WorkingBasis, ...]
    dropped: tuple[int | None, ...]
    #: For each part, the terms that add up to its constant: one, those of a spline, or none.
    constant_terms: tuple[Sequence[int], ...]
    _static = ("dropped", "constant_terms")

    @property
    def calls_user(self) -> bool:
        return any(part.calls_user for part in self.parts)

    @property
    def is_built_in(self) -> bool:
        return all(part.is_built_in for part in self.parts)

    @property
    def changes_basis(self) -> bool:
        return any(part.changes_basis for part in self.parts)

    @property
    def mixed(self) -> tuple[bool, ...]:
        # What `expand` puts on a dropped term goes to the constant terms.
        parts = list(zip(self.parts, self.dropped, self.constant_terms, strict=True))
        moves = any(dropped is not None and part.mixed[dropped] for part, dropped, _ in parts)
        return tuple(
            flag or (moves and index in constant_terms)
            for part, dropped, constant_terms in parts
            for index, flag in enumerate(part.mixed)
            if index != dropped
        )

    @property
    def working_domain(self) -> Range | None:
        return next(filter(None, (part.working_domain for part in self.parts)), None)

    @property
    def is_complex(self) -> bool:
        return any(part.is_complex for part in self.parts)

    @property
    def order_one(self) -> tuple[bool, ...]:
        return tuple(
            flag
            for part, dropped in zip(self.parts, self.dropped, strict=True)
            for index, flag in enumerate(part.order_one)
            if index != dropped
        )

    def columns(self, x: Predictors, real: DType) -> Array:
        return self._side_by_side(*(part.columns(x, real) for part in self.parts))

    def exact_columns(self, x: Predictors) -> Doubled:
        return tree_map(self._side_by_side, *(part.exact_columns(x) for part in self.parts))

    def _side_by_side(self, *columns: Array) -> Array:
        xp = backend_of(columns).xp
        blocks = [
            block[kept, ...]
            for block, dropped in zip(columns, self.dropped, strict=True)
            for kept in around(dropped)
        ]
        signals = next((block.shape[1] for block in blocks if block.shape[1] != 1), 1)
        return xp.concat([xp.broadcast_to(p, (p.shape[0], signals, p.shape[2])) for p in blocks])

    def series(self, coef: Array, x: Predictors, order: int = 0) -> Array:
        curves = (part.series(own_coef, x, order) for part, _, own_coef in self._split(coef))
        return functools.reduce(operator.add, curves)

    def curve(self, coef: Array, x: Predictors, order: int) -> Array:
        # A surface has too many points to hold every term at all of them, as one product would.
        return (
            self.series(coef, x, order)
            if len(x) > 1 and not self.calls_user
            else super().curve(coef, x, order)
        )

    def constant_term(self) -> Array | float:
        owner = self._part_with_constant()
        return 1.0 if owner is None else self.parts[owner].constant_term()

    def expand(self, rows: Rows) -> Rows:
        blocks = [part.expand(own_coef) for part, _, own_coef in self._split(rows)]
        owner = self._part_with_constant()
        for k, (part, dropped) in enumerate(zip(self.parts, self.dropped, strict=True)):
            if dropped is None or owner is None or not part.changes_basis:
                continue
            # Expanding a shifted polynomial puts a coefficient on its dropped term. Move it to the
            # constant: the dropped term is the constant less the part's other `constant_terms`.
            excess = blocks[k][..., dropped, None]
            blocks[k] = blocks[k] - self._on_constant_terms(k, excess)
            ratio = self.constant_term() / part.constant_term()
            excess = excess if isinstance(ratio, float) else excess / ratio[..., None]
            blocks[owner] = blocks[owner] + self._on_constant_terms(owner, excess)
        return tree_map(self._join_coefficients, *blocks)

    def _part_with_constant(self) -> int | None:
        """The index of the first part that holds the constant. The later ones drop theirs."""
        return next((k for k, terms in enumerate(self.constant_terms) if terms), None)

    def _on_constant_terms(self, k: int, value: Rows) -> Rows:
        """Coefficients of the k-th part: `value` for the terms that add up to its constant."""
        backend, terms = backend_of(value), set(self.constant_terms[k])
        mask = backend.asarray([index in terms for index in range(len(self.parts[k].order_one))])
        return tree_map(lambda a: backend.keep(mask, a), value)

    def _join_coefficients(self, *blocks: Array) -> Array:
        xp, signals = backend_of(blocks).xp, batch_size(blocks)
        kept = [
            xp.broadcast_to(block, (signals, *block.shape[1:]))[..., terms]
            for block, dropped in zip(blocks, self.dropped, strict=True)
            for terms in around(dropped)
        ]
        return xp.concat(kept, axis=-1)

    def sqrt_scale(self) -> Array | None:
        units = [part.sqrt_scale() for part in self.parts]
        given = tuple(unit for unit in units if unit is not None)
        if not given:
            return None
        backend, signals = backend_of(given), batch_size(given)
        one, blocks = backend.full((), 1, given[0].dtype), []
        for part, dropped, unit in zip(self.parts, self.dropped, units, strict=True):
            whole = backend.xp.broadcast_to(
                one if unit is None else unit, (signals, len(part.order_one))
            )
            blocks += [whole[:, kept] for kept in around(dropped)]
        return backend.xp.concat(blocks, axis=-1)

    def without_callables(self) -> WorkingBasis:
        return self._replace(parts=tuple(part.without_callables() for part in self.parts))

    def on_domain(self, domain: Range) -> WorkingBasis:
        return self._replace(parts=tuple(part.on_domain(domain) for part in self.parts))

    def tabulated(self, x: Predictors) -> WorkingBasis:
        return self._replace(parts=tuple(part.tabulated(x) for part in self.parts))

    def _split(self, coef: Rows) -> Iterator[tuple[WorkingBasis, int | None, Rows]]:
        """Each part with its coefficients, and a zero for the term that it dropped."""
        start = 0
        for part, dropped in zip(self.parts, self.dropped, strict=True):
            stop = start + len(part.order_one) - (dropped is not None)
            own_coef, start = coef[..., start:stop], stop
            if dropped is not None:
                own_coef = tree_map(functools.partial(_with_zero, dropped), own_coef)
            yield part, dropped, own_coef


def _with_zero(index: int, coef: Array) -> Array:
    backend = backend_of(coef)
    zero = backend.zeros((*coef.shape[:-1], 1), coef.dtype)
    return backend.xp.concat([coef[..., :index], zero, coef[..., index:]], axis=-1)


def around(index: int | None) -> list[slice]:
    """The slices of terms that remain once the one at `index` is dropped."""
    return [slice(None)] if index is None else [slice(0, index), slice(index + 1, None)]
