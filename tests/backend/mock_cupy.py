"""Stands in for CuPy where there is no GPU, and is as strict as it is about where arrays lie.

It also refuses what CuPy takes but rounds: float32 in matrix products and in splines.
"""

import contextlib
import functools
import types

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy import linalg, ndimage

METHODS = {"any", "astype", "copy", "ravel", "reshape", "sum", "swapaxes", "trace"}
ATTRIBUTES = {"T", "dtype", "nbytes", "ndim", "shape", "size"}
# Those that were seen to work on a GPU. Try any other there before it is added.
FUNCTIONS = {
    "bincount", "broadcast_arrays", "cholesky", "concatenate", "copyto", "eigh", "empty_like",
    "hstack", "inv", "irfft2", "pad", "rfft2", "roll", "split", "stack", "where",
}  # fmt: skip
MAKERS = {"arange", "empty", "eye", "ones", "zeros"}


class OutOfMemoryError(MemoryError):
    pass


class Card:
    """The state of the pretended GPU."""

    free = 2**33
    largest = 0  # bytes in one array
    sent = 0  # bytes
    products = 0


def inside(value, *, strict=True):
    if isinstance(value, list | tuple):
        return type(value)(inside(each, strict=strict) for each in value)
    if strict and isinstance(value, np.ndarray):
        raise TypeError("an array of the host met one of the device")
    return value.values if isinstance(value, ndarray) else value


def outside(value):
    if isinstance(value, list | tuple):
        return [outside(each) for each in value]
    return None if value is None else ndarray(np.asarray(value))


def call(function, *args, **kwargs):
    return outside(function(*inside(args), **{key: inside(it) for key, it in kwargs.items()}))


class ndarray(NDArrayOperatorsMixin):
    def __init__(self, values):
        if values.nbytes > Card.free:
            raise OutOfMemoryError
        Card.largest = max(Card.largest, values.nbytes)
        self.values = values

    def __array__(self, *_, **__):
        raise TypeError("an array of the device was taken for one of the host")

    def __array_ufunc__(self, ufunc, method, *args, **kwargs):
        assert method == "__call__" and set(kwargs) <= {"out"}
        if ufunc is np.matmul:
            assert all(each.dtype == np.float64 for each in args)
            Card.products += 1
        result = call(ufunc, *args, **kwargs)
        return kwargs["out"][0] if kwargs else result

    def __array_function__(self, function, _, args, kwargs):
        assert function.__name__ in FUNCTIONS, function
        return call(function, *args, **kwargs)

    def __getattr__(self, name):
        if name in METHODS:
            return lambda *args, **kwargs: call(getattr(self.values, name), *args, **kwargs)
        if name not in ATTRIBUTES:
            raise AttributeError(name)
        value = getattr(self.values, name)
        return outside(value) if name == "T" else value

    def __getitem__(self, index):
        return outside(self.values[inside(index, strict=False)])

    def __setitem__(self, index, value):
        self.values[inside(index, strict=False)] = inside(value)

    def __len__(self):
        return len(self.values)

    def __iter__(self):
        return map(outside, self.values)

    def __bool__(self):
        return bool(self.values)


def asarray(values):
    if isinstance(values, ndarray):
        return values
    Card.sent += values.nbytes
    return ndarray(np.array(values))


def asnumpy(values, out=None):
    return values.values.copy()


def map_coordinates(image, places, **options):
    assert image.dtype == np.float64
    return call(ndimage.map_coordinates, image, places, **options)


def solve_triangular(matrices, right, **options):
    each = [linalg.solve_triangular(*pair, **options) for pair in zip(*inside((matrices, right)))]
    return outside(np.array(each))


class Stream(contextlib.nullcontext):
    def use(self):
        pass


def modules():
    """For sys.modules."""
    named = types.SimpleNamespace
    pool = named(free_bytes=lambda: 0, get_limit=lambda: 0, free_all_blocks=lambda: None)
    runtime = named(
        memGetInfo=lambda: (Card.free, Card.free), getDeviceProperties=lambda _: {"name": b"Mock"}
    )
    cuda = named(
        Device=contextlib.nullcontext,
        Stream=named(null=Stream()),
        runtime=runtime,
        memory=named(OutOfMemoryError=OutOfMemoryError),
    )
    cupy = named(
        __version__="0",
        cuda=cuda,
        asarray=asarray,
        asnumpy=asnumpy,
        **{name: functools.partial(call, getattr(np, name)) for name in MAKERS},
        linalg=np.linalg,
        get_default_memory_pool=lambda: pool,
    )
    return {
        "cupy": cupy,
        "cupyx": named(empty_pinned=np.empty),
        "cupyx.scipy.ndimage": named(
            map_coordinates=map_coordinates,
            spline_filter1d=functools.partial(call, ndimage.spline_filter1d),
        ),
        "cupyx.scipy.linalg": named(solve_triangular=solve_triangular),
    }
