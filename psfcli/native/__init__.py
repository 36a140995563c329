"""Compiled kernels: built by Numba on first use, then loaded from a cache as plain machine code.

Importing Numba and reading its own cache takes longer than a small reduction. Kernels therefore
use raw pointers and nothing of Numba's runtime, and later runs need only llvmlite to load them.
"""

import contextlib
import ctypes
import functools
import hashlib
import os
import sys
import tempfile
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from psfcli.arrays import Array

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

    kinds, code = _read_cache(name) or _build(name)
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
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


@functools.cache
def _processor() -> tuple[str, str]:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    return llvm.get_host_cpu_name(), features


def _machine() -> Any:
    import llvmlite.binding as llvm

    cpu, features = _processor()
    target = llvm.Target.from_triple(llvm.get_process_triple())
    return target.create_target_machine(cpu=cpu, features=features, opt=3, jit=True)


def _build(name: str) -> tuple[list[str], bytes]:
    print(f"psfcli: compiling {name} for this processor (first run only)", file=sys.stderr)
    from psfcli.native.compiler import compile_kernel

    kinds, code = compile_kernel(name, _machine())
    body = ",".join(kinds).encode() + b"\n" + code
    for folder in _cache_folders():
        with contextlib.suppress(OSError):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if _trusted(folder):
                with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
                    file.write(hashlib.sha256(body).digest() + body)
                os.replace(file.name, folder / _cache_name(name))
                break
    return kinds, code


def _read_cache(name: str) -> tuple[list[str], bytes] | None:
    for folder in _cache_folders():
        with contextlib.suppress(OSError):
            content = (folder / _cache_name(name)).read_bytes()
            digest, body = content[:32], content[32:]
            if _trusted(folder) and hashlib.sha256(body).digest() == digest:
                kinds, code = body.split(b"\n", 1)
                return kinds.decode().split(","), code
    return None


def _cache_name(name: str) -> str:
    sources = b"".join(path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py")))
    key = hashlib.sha256(sources + repr((sys.platform, _processor())).encode())
    return f"{name}-{key.hexdigest()[:20]}.o"


def _cache_folders() -> list[Path]:
    if chosen := os.environ.get("PSFCLI_CACHE"):
        return [Path(chosen)]
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return [Path(home, "psfcli"), Path(tempfile.gettempdir(), f"psfcli-{_user()}")]


def _user() -> int:
    return os.getuid() if hasattr(os, "getuid") else 0


def _trusted(folder: Path) -> bool:
    """Code is never loaded from a folder that another user could have filled."""
    status = folder.stat()
    return os.name == "nt" or (status.st_uid == _user() and not status.st_mode & 0o002)
