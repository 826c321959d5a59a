"""The Chebyshev and Legendre bases."""

from typing import Any, ClassVar

from .._checks import check_degree
from .base import Basis, check_name
from .binding import BatchSpec, Binding
from .parameter import Parameter
from .recurrence import Interval, RecurrenceBasis
from .working import WorkingBasis

_STANDARD = Parameter.of(-1.0, "domain"), Parameter.of(1.0, "domain")


def read_domain(domain: Any) -> tuple[Parameter, Parameter]:
    try:
        lower, upper = domain if isinstance(domain, tuple | list) else _ends_of(domain)
    except (TypeError, ValueError):
        raise ValueError(f"domain must be a pair (lower, upper), not {domain!r:.60}") from None
    start = Parameter.of(lower, "domain")
    ends = start, Parameter.of(upper, "domain").beside(start)
    first, last = (end.number for end in ends)
    if first is not None and last is not None and first >= last:
        raise ValueError(f"domain must have lower < upper, but it is {domain!r}")
    return ends


def _ends_of(domain: Any) -> tuple[Any, ...]:
    if hasattr(domain, "__array_namespace__") and domain.ndim and domain.shape[0] == 2:
        return domain[0, ...], domain[1, ...]
    return tuple(domain)


class _OnDomain(Basis):
    """Polynomials of x mapped from a domain to [-1, 1]."""

    degree: int
    _domain: tuple[Parameter, Parameter] | None
    _static = ("degree",)
    _family: ClassVar[str]
    _symbol: ClassVar[str]

    def __init__(self, degree: int, domain: Any = None, *, name: str | None = None) -> None:
        self.__setstate__(
            {
                "degree": check_degree("degree", degree),
                "_domain": None if domain is None else read_domain(domain),
                "name": check_name(name),
            }
        )

    @property
    def domain(self) -> tuple[Any, Any] | None:
        """The ends that map to -1 and 1."""
        return self._domain and (self._domain[0].value, self._domain[1].value)

    def __repr__(self) -> str:
        domain = f", domain={self._domain}" if self._domain else ""
        return f"{type(self).__name__}({self.degree}{domain}{self._name_argument()})"

    def _own_labels(self) -> tuple[str, ...]:
        return tuple(f"{self._symbol}{k}" for k in range(self.degree + 1))

    def _constant(self) -> int:
        return 0

    def _working_basis(self, spec: BatchSpec) -> WorkingBasis:
        self._need_one_predictor(spec)
        standard = (end._replace(unit=spec.unit) for end in _STANDARD)
        lower, upper = (spec.place(end) for end in self._domain or standard)
        return self._on(Interval(lower=lower, upper=upper))

    def _bind(self, binding: Binding) -> tuple[WorkingBasis, Basis]:
        if self._domain is not None:
            return super()._bind(binding)
        self._need_one_predictor(binding)
        lower, upper = binding.finite_range()
        filled = self._replace(_domain=(binding.as_parameter(lower), binding.as_parameter(upper)))
        return self._on(Interval(lower=lower, upper=upper)), filled

    def _on(self, interval: Interval) -> WorkingBasis:
        return RecurrenceBasis(interval=interval, family=self._family, degree=self.degree)


class Chebyshev(_OnDomain):
    """The Chebyshev polynomials T₀ … T_degree of x mapped from `domain` to [-1, 1].

    Parameters
    ----------
    degree : int
    domain : (lower, upper), optional
        Each end is a number, a date, or has one value per signal. A fit fills a missing domain
        with the range of the finite x, per signal when x is; elsewhere it means [-1, 1].
    name : str, optional
        A prefix for the labels of the terms.
    """

    _family = "chebyshev"
    _symbol = "T"


class Legendre(_OnDomain):
    """The Legendre polynomials P₀ … P_degree. The arguments are those of `Chebyshev`."""

    _family = "legendre"
    _symbol = "P"
