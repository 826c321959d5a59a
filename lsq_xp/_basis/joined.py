"""The working basis of a sum of bases."""

import functools
import itertools
import operator
from collections.abc import Iterator

from .._backend import Array, DType, backend_of, batch_size, tree_map
from .._data import Predictors, Range
from .._doubled import Doubled
from .working import WorkingBasis


class JoinedBasis(WorkingBasis):
    """Several working bases side by side, less the constant that each has `dropped`."""

    parts: tuple[WorkingBasis, ...]
    dropped: tuple[int | None, ...]
    constant: int | None  # the index of the one that stays
    _static = ("dropped", "constant")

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
    def working_domain(self) -> Range | None:
        return next(filter(None, (part.working_domain for part in self.parts)), None)

    @property
    def is_complex(self) -> bool:
        return any(part.is_complex for part in self.parts)

    @property
    def bounded(self) -> tuple[bool, ...]:
        return tuple(
            flag
            for part, dropped in zip(self.parts, self.dropped, strict=True)
            for index, flag in enumerate(part.bounded)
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
        curves = (part.series(share, x, order) for part, _, share in self._shares(coef))
        return functools.reduce(operator.add, curves)

    def expand(self, rows: Array, low: Array | None = None) -> Array:
        backend = backend_of(rows)
        lows = [None] * len(self.parts) if low is None else [s for *_, s in self._shares(low)]
        blocks, constants = [], []
        for (part, dropped, share), part_low in zip(self._shares(rows), lows, strict=True):
            expanded = part.expand(share, part_low)
            blocks += [expanded[..., kept] for kept in around(dropped)]
            if dropped is not None:
                constants.append(expanded[..., dropped, None])
        signals = batch_size(tuple(blocks))
        blocks = [backend.xp.broadcast_to(b, (signals, *b.shape[1:])) for b in blocks]
        joined = backend.xp.concat(blocks, axis=-1)
        # A shifted polynomial has a constant even without the term: it goes to the one that stays.
        for constant in constants:
            joined = joined + backend.keep(
                backend.arange(rows.shape[-1]) == self.constant, constant / self._kept_constant()
            )
        return joined

    def _kept_constant(self) -> Array | float:
        """The value of the constant that stays. No part before it has dropped a term."""
        ends = itertools.accumulate(len(part.bounded) for part in self.parts)
        keeper = next(
            p for p, end in zip(self.parts, ends, strict=True) if end > (self.constant or 0)
        )
        value = keeper.constant_term()
        return value if isinstance(value, float) else value[..., None]

    def sqrt_scale(self) -> Array | None:
        units = [part.sqrt_scale() for part in self.parts]
        given = tuple(unit for unit in units if unit is not None)
        if not given:
            return None
        backend, signals = backend_of(given), batch_size(given)
        one, blocks = backend.full((), 1, given[0].dtype), []
        for part, dropped, unit in zip(self.parts, self.dropped, units, strict=True):
            whole = backend.xp.broadcast_to(
                one if unit is None else unit, (signals, len(part.bounded))
            )
            blocks += [whole[:, kept] for kept in around(dropped)]
        return backend.xp.concat(blocks, axis=-1)

    def without_callables(self) -> WorkingBasis:
        return self._replace(parts=tuple(part.without_callables() for part in self.parts))

    def on_domain(self, domain: Range) -> WorkingBasis:
        return self._replace(parts=tuple(part.on_domain(domain) for part in self.parts))

    def tabulated(self, x: Predictors) -> WorkingBasis:
        return self._replace(parts=tuple(part.tabulated(x) for part in self.parts))

    def _shares(self, coef: Array) -> Iterator[tuple[WorkingBasis, int | None, Array]]:
        """Each part with its coefficients, and a zero for the constant that it dropped."""
        backend, start = backend_of(coef), 0
        for part, dropped in zip(self.parts, self.dropped, strict=True):
            stop = start + len(part.bounded) - (dropped is not None)
            share, start = coef[..., start:stop], stop
            if dropped is not None:
                zero = backend.zeros((*coef.shape[:-1], 1), coef.dtype)
                share = backend.xp.concat(
                    [share[..., :dropped], zero, share[..., dropped:]], axis=-1
                )
            yield part, dropped, share


def around(index: int | None) -> list[slice]:
    """The slices of terms that remain once the one at `index` is dropped."""
    return [slice(None)] if index is None else [slice(0, index), slice(index + 1, None)]
