"""Compiled kernels: built by Numba on first use, then loaded from a cache as plain machine code.

Importing Numba and reading its own cache takes longer than a small reduction. Kernels therefore
use raw pointers and nothing of Numba's runtime, and later runs need only llvmlite to load them.
"""

import ctypes
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from psfcli.arrays import Array
from psfcli.native import cache

_SCALARS: dict[str, Any] = {"int": ctypes.c_int64, "float": ctypes.c_double}
_lock = threading.Lock()
_loaded: dict[str, Callable[..., None]] = {}


def call(name: str, *args: Array | float) -> None:
    """Run the kernel `module.function` on contiguous arrays and numbers, releasing the GIL."""
    if name not in _loaded:
        with _lock:
            if name not in _loaded:
                _loaded[name] = _load(name)
    _loaded[name](*args)


def aligned_empty(count: int, dtype: type) -> Array:
    """An uninitialised vector that starts on a cache line."""
    size = np.dtype(dtype).itemsize * count
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype)


def _load(name: str) -> Callable[..., None]:
    import llvmlite.binding as llvm

    kinds, code = cache.machine_code(name)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), cache.target_machine())
    engine.add_object_file(llvm.ObjectFileRef.from_data(code))
    engine.finalize_object()
    prototype = ctypes.CFUNCTYPE(None, *(_SCALARS.get(kind, ctypes.c_void_p) for kind in kinds))
    function = prototype(engine.get_function_address("kernel"))
    dtypes = [None if kind in _SCALARS else np.dtype(kind) for kind in kinds]

    def run(*args: Any, _keep_alive: Any = engine) -> None:
        function(*(_argument(arg, dtype) for arg, dtype in zip(args, dtypes, strict=True)))

    return run


def _argument(value: Any, dtype: np.dtype[Any] | None) -> Any:
    if dtype is None:
        return value
    if value.dtype != dtype or not value.flags.c_contiguous:
        raise TypeError(f"a kernel needs a contiguous {dtype} array, not {value.dtype}")
    return value.ctypes.data
