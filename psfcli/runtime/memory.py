"""Large arrays within a memory budget: what does not fit lives in an unnamed scratch file."""

import contextlib
import errno
import math
import mmap
import os
import tempfile
import threading
import weakref
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from psfcli.arrays import Array, pieces
from psfcli.errors import InputError, PsfcliError
from psfcli.phrases import spell_size
from psfcli.runtime.device import Device, empty_on_device, is_on_device
from psfcli.runtime.machine import address_limit, addresses_left, mapped_memory, memory_limit

PIECE_BYTES = 16 * 2**20  # how much of a large array one step touches
DEFAULT_SHARE = 0.6  # of the memory that the process may use; the rest is for code and the system
_RESIDENT_SHARE = 0.5  # of the budget; the rest is for the pieces being worked on
_SHARE_WITH_BUSY = 0.65  # writing to a scratch file costs a fault for every page
_SHARE_WITH_SPARE = 0.25  # with more in use, memory is given back at once
_TASKS_SHARE = 0.5  # of the addresses left; the tasks' threads and results need some too
_CANNOT_RESERVE = (errno.EINVAL, errno.ENOSYS, errno.EOPNOTSUPP)  # as ZFS and some NFS answer


class ScratchArray(np.ndarray):
    """An array in a scratch file. Indexing and arithmetic give back the pages that mount up.

    Their contents stay. So a loop over its frames or its `row_pieces` keeps to the budget, and
    numerical code need not know where its arrays are.
    """

    # Of the whole process, since an observation outlives the run that read it.
    files: ClassVar[weakref.WeakSet[mmap.mmap]] = weakref.WeakSet()
    lock = threading.Lock()
    _least = 0  # bytes that stayed mapped last time, such as the program's

    def __getitem__(self, index: Any) -> Any:
        self._give_back_pages()
        part = super().__getitem__(index)
        is_copy = isinstance(part, ScratchArray) and _mapping_of(part) is None
        return part.view(np.ndarray) if is_copy else part

    def __setitem__(self, index: Any, value: Any) -> None:
        super().__setitem__(index, value)
        self._give_back_pages()

    def __array_wrap__(self, result: Any, *_: Any, **__: Any) -> Any:
        """Arithmetic gives plain arrays and numbers."""
        self._give_back_pages()
        return result if result.ndim else result[()]

    @staticmethod
    def _give_back_pages() -> None:
        mapped = mapped_memory()
        if mapped > ScratchArray._least + PIECE_BYTES:
            with ScratchArray.lock:
                for file in ScratchArray.files:
                    file.madvise(mmap.MADV_DONTNEED)
            ScratchArray._least = mapped_memory()
        else:
            ScratchArray._least = min(ScratchArray._least, mapped)


class Workspace:
    """Hands out arrays within `budget` bytes, and puts the rest in scratch files in `folder`.

    While a run has a `device`, its tasks must fit there too.
    """

    def __init__(self, *, budget: int | None = None, folder: Path | None = None) -> None:
        if folder is not None and not os.path.isdir(folder):
            raise InputError(f"--scratch {folder}: is not a folder. Give one that exists")
        in_memory = budget or int(DEFAULT_SHARE * memory_limit())
        self.budget = budget or int(min(in_memory, DEFAULT_SHARE * (address_limit() or math.inf)))
        # A mapped file takes as many addresses as an array, so `ulimit -v` is no reason to spill.
        self._most_resident = _RESIDENT_SHARE * in_memory
        self._most_with_busy = _SHARE_WITH_BUSY * in_memory
        self._most_with_spare = _SHARE_WITH_SPARE * self.budget
        self.device: Device | None = None
        self._folder = folder
        self._resident = 0
        self._spare: list[Array] = []
        self._recycling = False
        self._lock = threading.RLock()

    def empty(self, shape: tuple[int, ...], *, dtype: type = np.float32, leaving: int = 0) -> Array:
        """An uninitialised array, in memory or else in a scratch file.

        It stays in memory only if that is `leaving` so many bytes for `busy` arrays.
        """
        most = min(self._most_resident, self._most_with_busy - leaving)
        if self._recycling and math.prod(shape) * np.dtype(dtype).itemsize >= PIECE_BYTES:
            return self._recycled(shape, dtype, most)
        return self._allocated(shape, dtype, most)

    def busy(self, shape: tuple[int, ...], *, like: Array | None = None) -> Array:
        """Likewise float32, that is rewritten so often that it may take more room.

        While there is plenty, its memory is kept for the next: fresh pages are slow to touch. It is
        on the GPU if an array that it is to be `like` is.
        """
        if like is not None and is_on_device(like):
            return empty_on_device(shape, dtype=np.float32)
        return self._recycled(shape, np.float32, self._most_with_busy)

    @contextlib.contextmanager
    def recycling(self) -> Iterator[None]:
        """Meanwhile the memory of all large arrays is kept like that, for work that repeats."""
        self._recycling = True
        try:
            yield
        finally:
            self._recycling = False
            self._make_room(0)

    def spilled(self, array: Array, *, leaving: int) -> Array:
        """An array of ours, moved to a scratch file unless it is `leaving` so many bytes free.

        Those are for `busy` arrays, which would otherwise go there in its place.
        """
        is_elsewhere = is_on_device(array) or _mapping_of(array) is not None
        if is_elsewhere or self._resident + leaving <= self._most_with_busy:
            return array
        self._spare.clear()
        moved = self._scratch(array.shape, array.dtype.type)
        for rows in row_pieces(array):
            moved[rows] = array[rows]
        return moved

    def mapped(self, path: Path) -> Array:
        """A file's bytes, read-only. Unless there is room for them, their pages are given back."""
        with path.open("rb") as file:
            mapping = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
        size = len(mapping)
        with self._lock:
            if self._resident + size <= self._most_resident:
                array = np.frombuffer(mapping, np.uint8)
                self._count(size)
                weakref.finalize(array, self._count, -size)
                return array
        with ScratchArray.lock:
            ScratchArray.files.add(mapping)
        return ScratchArray((size,), np.uint8, buffer=mapping)

    def _recycled(self, shape: tuple[int, ...], dtype: type, most: float) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        with self._lock:
            sizes = [len(each) for each in self._spare]
            if size in sizes:
                memory = self._spare.pop(sizes.index(size))
            elif self._resident + size > most:
                return self._allocated(shape, dtype, most)
            else:
                self._make_room(size)
                memory = np.empty(size, np.uint8)
            self._resident += size
        # Every view of this array keeps it alive, as they would not keep a view of `memory`.
        array: Array = np.frombuffer(memory.data, dtype)
        weakref.finalize(array, self._keep_spare, memory)
        return array.reshape(shape)

    def _allocated(self, shape: tuple[int, ...], dtype: type, most: float) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        with self._lock:
            self._make_room(size)
            if size < mmap.PAGESIZE or self._resident + size <= most:
                array: Array = np.empty(shape, dtype)
                self._count(size)
                weakref.finalize(array, self._count, -size)
                return array
        return self._scratch(shape, dtype)

    def _count(self, size: int) -> None:
        with self._lock:
            self._resident += size

    def _keep_spare(self, memory: Array) -> None:
        with self._lock:
            self._resident -= memory.nbytes
            self._spare.append(memory)
            if self._held() > self._most_with_spare:
                self._spare.clear()

    def _make_room(self, size: int) -> None:
        with self._lock:
            if not self._recycling or self._held() + size > self._most_with_spare:
                self._spare.clear()

    def _held(self) -> int:
        return self._resident + sum(each.nbytes for each in self._spare)

    def _scratch(self, shape: tuple[int, ...], dtype: type) -> Array:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        try:
            with tempfile.TemporaryFile(dir=self._folder) as file:
                file.truncate(size)
                mapped = mmap.mmap(file.fileno(), size)
                _reserve(file.fileno(), size)
        except OSError as error:
            if error.errno == errno.ENOMEM and address_limit():
                raise MemoryError from error
            folder = self._folder or tempfile.gettempdir()
            remedy = "Give --scratch a writable folder with room"
            if error.errno == errno.EMFILE:  # each mapping keeps its file open
                remedy = "Raise ulimit -n"
            raise PsfcliError(
                f"cannot make {spell_size(size)} of scratch space in {folder}: {error.strerror}. "
                f"{remedy}, or raise --memory"
            ) from error
        with ScratchArray.lock:
            ScratchArray.files.add(mapped)
        return ScratchArray(shape, dtype, buffer=mapped)

    def require(self, size: float, *, purpose: str, remedy: str) -> None:
        """Refuse work that needs `size` bytes at once and cannot be done in pieces."""
        if size > self.budget:
            budget = spell_size(self.budget)
            raise InputError(
                f"{purpose} needs {spell_size(size)}, but the memory budget is {budget}. "
                f"{remedy}, or raise --memory"
            )

    def at_once(self, size: float) -> int:
        """How many tasks of `size` bytes may run together."""
        unused = self.budget - max(
            _RESIDENT_SHARE * self.budget, min(self._resident, _SHARE_WITH_BUSY * self.budget)
        )
        room = min(unused, _TASKS_SHARE * addresses_left())
        count = int(room // max(size, 1))
        return max(1, min(count, self.device.at_once(size)) if self.device else count)


def _reserve(descriptor: int, size: int) -> None:
    """Take the disk space now, if that can be done: a mapped write to a full disk kills."""
    if hasattr(os, "posix_fallocate"):
        try:
            os.posix_fallocate(descriptor, 0, size)
        except OSError as error:
            if error.errno not in _CANNOT_RESERVE:
                raise


@contextlib.contextmanager
def explaining_address_limit() -> Iterator[None]:
    """Under `ulimit -v`, running out of memory is blamed on that: a lower budget is no cure."""
    try:
        yield
    except MemoryError as error:
        limit = address_limit()
        if limit is None:
            raise
        raise PsfcliError(
            f"out of memory: ulimit -v allows {spell_size(limit)}, and scratch files count "
            "against it. Raise it, or use fewer frames, smaller frames or fewer --workers"
        ) from error


def _mapping_of(array: Array) -> mmap.mmap | None:
    owner: Any = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if isinstance(owner, memoryview):
        owner = owner.obj
    return owner if isinstance(owner, mmap.mmap) else None


def row_pieces(array: Array) -> list[slice]:
    """Slices of the first axis that each span about PIECE_BYTES, for work within the budget."""
    return pieces(len(array), PIECE_BYTES // max(1, array.strides[0]))


def frame_pieces(frames: Array) -> list[slice]:
    """Likewise of about PIECE_BYTES of one channel's frames (time, ..., y, x)."""
    return pieces(
        len(frames), PIECE_BYTES // (frames.dtype.itemsize * math.prod(frames.shape[-2:]))
    )
