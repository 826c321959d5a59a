"""Harmonics of a period."""

import math
from typing import Any

from .._backend import Array, DType, backend_of
from .._checks import check_choice, check_integer, check_terms
from .._data import Coordinate, Predictors
from .base import Basis, check_name
from .binding import BatchSpec, Binding
from .parameter import Parameter
from .working import WorkingBasis, combine


class Fourier(Basis):
    """Harmonics of ω = 2π / `period`, with x counted from `origin`.

    Parameters
    ----------
    harmonics : int
        The highest multiple N of ω.
    period : positive number, duration or array with one value per signal
    kind : {"full", "cos", "sin", "complex"}
        `"full"` is 1, cos ωx, sin ωx, cos 2ωx, …; `"cos"` is 1 and the cosines; `"sin"` is the
        sines alone; `"complex"` is exp(ikωx) for k = -N … N, with complex coefficients.
    origin : number, date or array with one value per signal
    name : str, optional
        A prefix for the labels of the terms: `"M2"` gives `M2_cos1` and `M2_sin1`.
    """

    harmonics: int
    kind: str
    _period: Parameter
    _origin: Parameter
    _static = ("harmonics", "kind")

    def __init__(
        self,
        harmonics: int,
        period: Any,
        kind: str = "full",
        origin: Any = 0,
        *,
        name: str | None = None,
    ) -> None:
        kind = check_choice("kind", kind, ("full", "cos", "sin", "complex"))
        harmonics = check_integer("harmonics", harmonics, least=int(kind == "sin"))
        check_terms("harmonics", _term_count(harmonics, kind))
        length = Parameter.of(period, "period", positive=True)
        start = Parameter.of(origin, "origin")
        self.__setstate__(
            {
                "harmonics": harmonics,
                "kind": kind,
                "_period": length,
                "_origin": start,
                "name": check_name(name),
            }
        )

    @property
    def period(self) -> Any:
        """The period of the first harmonic."""
        return self._period.value

    @property
    def origin(self) -> Any:
        """Where the phase is zero."""
        return self._origin.value

    def __repr__(self) -> str:
        kind = "" if self.kind == "full" else f", kind={self.kind!r}"
        origin = "" if self._origin.number == 0 else f", origin={self._origin}"
        options = f"{kind}{origin}{self._name_argument()}"
        return f"Fourier({self.harmonics}, period={self._period}{options})"

    def _own_labels(self) -> tuple[str, ...]:
        if self.kind == "complex":
            return tuple(f"exp{k}" for k in range(-self.harmonics, self.harmonics + 1))
        waves = ("cos", "sin") if self.kind == "full" else (self.kind,)
        labels = tuple(f"{wave}{k + 1}" for k in range(self.harmonics) for wave in waves)
        return labels if self.kind == "sin" else ("1", *labels)

    def _constant(self) -> int | None:
        return {"sin": None, "complex": self.harmonics}.get(self.kind, 0)

    def _working_basis(self, spec: BatchSpec) -> "HarmonicBasis":
        self._need_one_predictor(spec)
        return HarmonicBasis(
            period=spec.place(self._period, positive=True),
            origin=spec.place(self._origin),
            harmonics=self.harmonics,
            kind=self.kind,
        )

    def _bind(self, binding: Binding) -> tuple[WorkingBasis, Basis]:
        working, backend = self._working_basis(binding), binding.backend
        # The rounding of x is an error in phase, which grows with the number of turns.
        lower, upper = binding.valid_range
        eps = backend.finfo(binding.dtype).eps ** (1 if lower.low is None else 2)
        furthest = backend.xp.maximum(abs(lower.values), abs(upper.values))
        turns = furthest / backend.detach(working.period.values)
        binding.add_rounding_error(2 * math.pi * self.harmonics * eps * turns)
        return working, self


def _term_count(harmonics: int, kind: str) -> int:
    return {"cos": harmonics + 1, "sin": harmonics}.get(kind, 2 * harmonics + 1)


class HarmonicBasis(WorkingBasis):
    period: Coordinate
    origin: Coordinate
    harmonics: int
    kind: str
    _static = ("harmonics", "kind")

    @property
    def order_one(self) -> tuple[bool, ...]:
        return (True,) * _term_count(self.harmonics, self.kind)

    @property
    def is_complex(self) -> bool:
        return self.kind == "complex"

    def angle(self, x: Coordinate) -> Array:
        """ω·(x - origin). Whole periods come off exactly, so a far x keeps its digits."""
        backend, period = backend_of(x), self.period.values
        near, start = (
            c._replace(high=backend.remainder(c.values, period)) for c in (x, self.origin)
        )
        offset = near.minus(start)
        if self.period.low is not None:
            offset = offset - (x.minus(self.origin) / period) * self.period.low
        turns = offset / period
        return 2 * math.pi * (turns - backend.xp.round(turns))

    def columns(self, x: Predictors, real: DType, order: int = 0) -> Array:
        backend = backend_of(x)
        xp, angle = backend.xp, backend.cast(self.angle(x[0]), real)
        cos, sin = _harmonics_of(angle, self.harmonics)
        if order:
            multiples = backend.arange(self.harmonics + 1, real)[:, None, None]
            gain = (multiples * backend.cast(2 * math.pi / self.period.values, real)) ** order
            for _ in range(order % 4):
                cos, sin = -sin, cos
            cos, sin = gain * cos, gain * sin
        if self.kind == "cos":
            return cos
        if self.kind == "sin":
            return sin[1:, ...]
        if self.kind == "full":
            pairs = xp.stack([cos[1:, ...], sin[1:, ...]], axis=1)
            return xp.concat([cos[:1, ...], xp.reshape(pairs, (2 * self.harmonics, *angle.shape))])
        dtype = backend.finfo(real).complex
        waves = backend.cast(cos, dtype) + 1j * backend.cast(sin, dtype)
        return xp.concat([xp.flip(backend.conj(waves[1:, ...]), axis=0), waves])

    def series(self, coef: Array, x: Predictors, order: int = 0) -> Array:
        return combine(coef, self.columns(x, backend_of(coef).finfo(coef.dtype).real, order))


def _harmonics_of(angle: Array, count: int) -> tuple[Array, Array]:
    """cos kθ and sin kθ for k = 0 … `count`, by repeated rotation: as accurate as forming kθ."""
    backend = backend_of(angle)
    xp = backend.xp
    cos, sin = xp.cos(angle), xp.sin(angle)
    turn = xp.stack([sin, -sin])

    def rotate(_previous: Array, wave: Array, _: Any) -> tuple[Array, Array]:
        return cos, turn * xp.flip(wave, axis=0)

    start = xp.stack([xp.ones_like(angle), xp.zeros_like(angle)])
    waves = backend.recurrence(rotate, start, xp.stack([cos, sin]), [0.0] * (count - 1))
    return waves[: count + 1, 0, ...], waves[: count + 1, 1, ...]
