"""The array, and the rules that every operation on it obeys."""

import operator
import sys

import numpy as np

from ._arithmetic import as_in_cupy, flushed
from ._simulation import launch, record_methods, recorded, synchronise, thread
from ._traffic import is_copied_for_blas, spanned
from .cuda import Device

# A kernel raises no floating-point warning.
quietly = np.errstate(all="ignore")


def wrap(result, device=None):
    """NumPy's result as device arrays. A scalar becomes a 0-d array."""
    if isinstance(result, tuple | list):
        return tuple(wrap(item, device) for item in result)
    array = object.__new__(ndarray)
    array._values = np.asarray(result)
    array._device = thread.device if device is None else device
    return array


def unwrap(value):
    """An argument as NumPy takes it, if a kernel on the current device could read it."""
    if type(value) is ndarray:
        if value._device != thread.device:
            raise ValueError(
                f"The device where the array resides ({value._device}) is different from the "
                f"current device ({thread.device})"
            )
        return value._values
    if isinstance(value, np.ndarray):
        raise TypeError(f"Unsupported type {type(value)}")
    if type(value) in (tuple, list):
        return type(value)(map(unwrap, value))
    return value


def operand(value):
    """As `unwrap`, for an argument that must be an array or a number."""
    if not isinstance(value, (ndarray, int, float, complex, np.number, np.bool_)):
        raise TypeError(f"Unsupported type {type(value)}")
    return unwrap(value)


def require_array(value):
    if type(value) is not ndarray:
        raise TypeError(f"Unsupported type {type(value)}")
    return value


def _count(name, operands, result):
    """Launch the kernel that made `result`, after any copies that CuPy makes for it."""
    result = result if isinstance(result, tuple | list) else np.asarray(result)
    if name in ("zeros_like", "ones_like", "full_like"):
        read = spanned(operands[1:])
    elif name in ("take", "take_along_axis"):
        read = result.nbytes + spanned(operands[1:])
    elif name in ("matmul", "dot"):
        read = _prepare_product([a for a in operands if type(a) is np.ndarray], result.dtype)
    else:
        read = spanned(operands)
    launch(name, read, spanned(result))


def _prepare_product(operands, dtype):
    """Launch the copies that a matrix product needs, and return the bytes that it then reads."""
    stacked = any(a.ndim > 2 for a in operands)
    in_place, copied = [], 0
    for a in operands:
        if is_copied_for_blas(a, dtype, stacked=stacked):
            launch("copy", spanned(a), a.size * dtype.itemsize)
            copied += a.size * dtype.itemsize
        else:
            in_place.append(a)
    return copied + spanned(in_place)


def kernel(name, function, *, argument=unwrap, waits=False):
    """`function` as an operation on the current device."""
    function = quietly(as_in_cupy(name, function))

    def call(*args, **kwargs):
        options = {key: unwrap(value) for key, value in kwargs.items()}
        operands = [argument(value) for value in args]
        result = function(*operands, **options)
        _count(name, operands + [value for key, value in options.items() if key != "out"], result)
        if waits:
            synchronise(name)
        return wrap(result) if kwargs.get("out") is None else kwargs["out"]

    call.__name__ = name
    return call


def on_array(call):
    """Refuse a list or a number as the first argument, which NumPy would convert."""
    return lambda a, /, *args, **kwargs: call(require_array(a), *args, **kwargs)


def view(name, function):
    """`function` as a free operation on any device, unless it has to copy."""

    def call(a, /, *args, **kwargs):
        values = require_array(a)._values
        result = np.asarray(function(values, *args, **kwargs))
        if result.size and not np.may_share_memory(result, values):
            _count(name, [unwrap(a)], result)
        return wrap(result, a._device)

    return call


def _on_host(name, function):
    def call(a, *args):
        synchronise(name)
        return function(a._values, *args)

    return call


def _index(index):
    """An index as NumPy takes it, and whether it needs a kernel."""
    items, gathers, has_ellipsis = [], False, False
    for item in index if type(index) is tuple else (index,):
        if isinstance(item, (ndarray, np.ndarray, list)):
            gathers = True
            if type(item) is ndarray:
                item = unwrap(item)
            else:
                item = np.asarray(item)
                thread.tally.uploads += 1
            if item.dtype == bool:
                # The host has to learn how many elements the mask selects.
                synchronise("boolean mask")
        has_ellipsis |= item is ...
        items.append(item)
    # With an ellipsis, NumPy too gives one element as a view.
    return tuple(items) if has_ellipsis else (*items, ...), gathers


class ndarray:  # noqa: N801 (CuPy's name)
    __slots__ = ("_device", "_values")
    __array_ufunc__ = None
    __hash__ = None

    shape = property(lambda self: self._values.shape)
    ndim = property(lambda self: self._values.ndim)
    size = property(lambda self: self._values.size)
    dtype = property(lambda self: self._values.dtype)
    itemsize = property(lambda self: self._values.itemsize)
    nbytes = property(lambda self: self._values.nbytes)
    strides = property(lambda self: self._values.strides)
    device = property(lambda self: Device(self._device))
    T = property(view("T", np.transpose))
    mT = property(view("mT", np.matrix_transpose))  # noqa: N815
    real = property(view("real", np.real))
    imag = property(view("imag", np.imag))

    get = _on_host("get", lambda values: values.copy())
    item = _on_host("item", np.ndarray.item)
    tolist = _on_host("tolist", np.ndarray.tolist)
    __bool__ = _on_host("bool", bool)
    __int__ = _on_host("int", int)
    __float__ = _on_host("float", float)
    __complex__ = _on_host("complex", complex)
    __repr__ = _on_host("repr", repr)
    __str__ = _on_host("str", str)
    __format__ = _on_host("format", format)

    def __array__(self, dtype=None, copy=None):
        raise TypeError(
            "Implicit conversion to a NumPy array is not allowed. "
            "Please use `.get()` to construct a NumPy array explicitly."
        )

    def __array_function__(self, function, types, args, kwargs):
        # Dask handles its chunks through NumPy's functions. Nobody else may count on that.
        if not sys._getframe(1).f_globals["__name__"].startswith("dask."):
            return function._implementation(*args, **kwargs)
        own = getattr(sys.modules[__package__], function.__name__, None)
        return NotImplemented if own is None else own(*args, **kwargs)

    def __reduce__(self):
        # Unpickled on the current device, as in CuPy.
        return wrap, (self.get(),)

    def __deepcopy__(self, memo):
        with self.device:
            return self.copy()

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return (self[row] for row in range(len(self)))

    def __getitem__(self, index):
        index, gathers = _index(index)
        if not gathers:
            return wrap(self._values[index], self._device)
        result = unwrap(self)[index]
        launch("getitem", result.nbytes + spanned(index), result.nbytes)
        return wrap(result)

    @quietly
    def __setitem__(self, index, value):
        index, value = _index(index)[0], operand(value)
        unwrap(self)[index] = value
        # Selecting from items of no size finds the count without allocating.
        selected = np.empty(self.shape, dtype=[])[index].size
        launch("setitem", spanned(value, index), selected * self.itemsize)

    @quietly
    def astype(self, dtype, order="K", *, copy=True):
        if not copy and self.dtype == dtype:
            return self
        convert = (lambda a: a) if self.dtype == dtype else flushed
        result = convert(convert(unwrap(self)).astype(supported(dtype), order))
        _count("astype", [self._values], result)
        return wrap(result)

    def copy(self, order="C"):
        launch("copy", spanned(self._values), self.nbytes)
        return wrap(self._values.copy(order))


def supported(dtype):
    if np.dtype(dtype).char not in "?bhilqBHILQefdFD":
        raise ValueError(f"Unsupported dtype {np.dtype(dtype)}")
    return dtype


def _binary(name, function, *, reflected=False, in_place=False):
    function = quietly(as_in_cupy(name, function, in_place=in_place))

    def call(a, b):
        if not isinstance(b, (ndarray, int, float, complex, np.generic, np.ndarray, list)):
            return NotImplemented
        left, right = unwrap(a), operand(b)
        result = function(right, left) if reflected else function(left, right)
        _count(name, [left, right], result)
        return a if in_place else wrap(result)

    return call


_ARITHMETIC = "add sub mul truediv floordiv mod pow matmul and or xor lshift rshift"
_COMPARISONS = "eq ne lt le gt ge"
_UNARY = "neg pos abs invert"
_VIEW_METHODS = "reshape ravel squeeze swapaxes transpose view"
_KERNEL_METHODS = "all any argmax argmin conj cumsum max mean min prod round std sum var"


def _add_operators_and_methods():
    for name in _ARITHMETIC.split():
        plain, in_place = getattr(operator, f"__{name}__"), getattr(operator, f"__i{name}__")
        setattr(ndarray, f"__{name}__", _binary(name, plain))
        setattr(ndarray, f"__r{name}__", _binary(name, plain, reflected=True))
        if name != "matmul":
            setattr(ndarray, f"__i{name}__", _binary(name, in_place, in_place=True))
    for name in _COMPARISONS.split():
        setattr(ndarray, f"__{name}__", _binary(name, getattr(operator, name)))
    for name in _UNARY.split():
        setattr(ndarray, f"__{name}__", kernel(name, getattr(operator, name)))
    for name in _VIEW_METHODS.split():
        setattr(ndarray, name, view(name, getattr(np.ndarray, name)))
    for name in _KERNEL_METHODS.split():
        setattr(ndarray, name, kernel(name, getattr(np.ndarray, name)))
    record_methods("ndarray", ndarray)


def export(namespace, prefix, functions):
    """Add `functions` to a module's globals and to its `__all__`."""
    namespace.update({name: recorded(prefix + name, call) for name, call in functions.items()})
    namespace["__all__"].extend(functions)


_add_operators_and_methods()
