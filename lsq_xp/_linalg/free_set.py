"""Gathers each signal's free unknowns to the front, so that a small free set costs little."""

from typing import NamedTuple

from .._backend import Array, backend_of


class FreeSet(NamedTuple):
    """The first `width` unknowns of each signal, once those that are free come first."""

    free: Array  # (signals, n)
    index: Array  # (signals, width)
    is_free: Array  # of each of those
    place: Array  # (signals, n): where `index` has each free unknown

    @classmethod
    def of(cls, free: Array, last: Array | None = None) -> "FreeSet":
        """Of the free unknowns, one that is marked as `last` comes after the rest."""
        backend, (signals, width) = backend_of(free), free.shape
        xp, count = backend.xp, backend.count(free)
        if signals and backend.is_concrete(count):
            width = max(1, int(xp.max(count)))
        keys = 2 * backend.cast(~free, xp.int8)
        keys = keys if last is None else keys + backend.cast(last, xp.int8)
        order = xp.argsort(keys, axis=-1, stable=True)
        place = xp.argsort(order, axis=-1, stable=True)
        is_free = backend.arange(width, count.dtype) < count[:, None]
        return cls(free, order[:, :width], is_free, xp.where(place < width, place, 0))

    def gather(self, values: Array) -> Array:
        """The free entries of `(signals, n)`, followed by zeros."""
        backend = backend_of(values)
        return backend.keep(self.is_free, backend.xp.take_along_axis(values, self.index, axis=1))

    def scatter(self, values: Array) -> Array:
        """Undo `gather`, with zeros for the unknowns that are not free."""
        backend = backend_of(values)
        return backend.keep(self.free, backend.xp.take_along_axis(values, self.place, axis=1))

    def columns(self, columns: Array) -> Array:
        """The free columns of `(signals or 1, n, m)`, followed by zeros."""
        backend, (count, n, m) = backend_of(columns), columns.shape
        xp, rows = backend.xp, self._in_stack(self.index, count, n)
        taken = xp.take(xp.reshape(columns, (count * n, m)), xp.reshape(rows, (-1,)), axis=0)
        return backend.keep(self.is_free[..., None], xp.reshape(taken, (*self.index.shape, m)))

    def submatrix(self, square: Array) -> Array:
        """The free rows and columns of `(signals or 1, n, n)`, batch last; then zero columns."""
        backend, (count, n, _) = backend_of(square), square.shape
        xp = backend.xp
        rows, columns, is_free = (
            backend.contiguous(xp.matrix_transpose(a))
            for a in (self._in_stack(self.index, count, n) * n, self.index, self.is_free)
        )
        entries = rows[:, None, :] + columns
        taken = xp.take(xp.reshape(square, (-1,)), xp.reshape(entries, (-1,)))
        return backend.keep(is_free, xp.reshape(taken, entries.shape))

    @staticmethod
    def _in_stack(index: Array, count: int, n: int) -> Array:
        backend = backend_of(index)
        return index if count == 1 else index + n * backend.arange(count, index.dtype)[:, None]
