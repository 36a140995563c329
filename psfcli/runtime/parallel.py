"""Loops that use the threads of whatever run calls them, as BLAS would; outside a run, one.

Their results never depend on the number of threads. A task's `size` is the bytes that it holds.
"""

import sys
import threading
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from psfcli.arrays import Array, Index
from psfcli.runtime.context import Context, current_context, in_current_stage
from psfcli.runtime.device import empty_on_device, is_on_device, to_device
from psfcli.runtime.memory import PIECE_BYTES, row_pieces

Item = TypeVar("Item")
Result = TypeVar("Result")

_PIXELS_PER_THREAD = 2**16


def side_by_side(
    task: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    size: float = PIECE_BYTES / 2,
    most: int = sys.maxsize,
) -> list[Result]:
    """The `task` of each item, in order. At `most` so many threads take part."""
    items = list(items)
    context = current_context()
    if context is None or (min(len(items), most) == 1 and context.pool.is_own_thread):
        return [task(item) for item in items]
    most = min(most, context.workspace.at_once(size))
    return context.pool.map(in_current_stage(task), items, most=most)


def threads_for_frames(pixels: int) -> int:
    """How many gain by tasks that take many short steps on frames of so many `pixels`.

    Each step hands over the GIL, so for small frames more than a few are slower than one.
    """
    return max(2, pixels // _PIXELS_PER_THREAD)


def threads_for(values: Array) -> int:
    """Likewise on an array. A GPU does one thing at a time, and more only contend for the GIL."""
    return 1 if is_on_device(values) else sys.maxsize


def in_order_where_they_meet(
    task: Callable[[Item], object], items: Sequence[Item], places: Sequence[Index], *, size: float
) -> None:
    """`side_by_side`, for tasks that each write to their `places` (n,) in one array.

    A task starts once the earlier ones that share a place with it have ended.
    """
    last_writer = np.full(max((own.max(initial=0) for own in places), default=0) + 1, -1)
    earlier = []
    for number, own in enumerate(places):
        earlier.append(np.unique(last_writer[own]))
        last_writer[own] = number
    ended = [threading.Event() for _ in items]

    def in_turn(number: int) -> None:
        try:
            for other in earlier[number][earlier[number] >= 0]:
                ended[other].wait()
            task(items[number])
        finally:
            ended[number].set()

    side_by_side(in_turn, range(len(items)), size=size)


def sent_whole(values: Array) -> Array:
    """A copy on the GPU of a cube, which may be in a scratch file."""
    sent = empty_on_device(values.shape, dtype=values.dtype.type)

    def send(rows: slice) -> None:
        sent[rows] = to_device(values[rows])

    side_by_side(send, row_pieces(values))
    return sent


def both(first: Callable[[], Item], second: Callable[[], Result]) -> tuple[Item, Result]:
    """The results of two different tasks."""
    tasks: list[Callable[[], Any]] = [first, second]
    one, other = side_by_side(lambda task: task(), tasks, size=0)
    return one, other


def pipeline(
    items: Iterable[Item],
    task: Callable[[Item], Result],
    finish: Callable[[Result], object],
    *,
    size: float = PIECE_BYTES / 2,
    most: int = sys.maxsize,
) -> None:
    """`finish(task(item))` for each item, of which only a few are held at once.

    The items are drawn one at a time, and the results are finished one at a time and in order. So
    the first may read a file, and the last may write one, or add up. At `most` so many threads
    take part.
    """
    source = enumerate(items)
    drawing = threading.Lock()
    turns = threading.Condition()
    finished = 0
    has_failed = False

    def one_more() -> bool:
        nonlocal finished
        with drawing:
            entry = None if has_failed else next(source, None)
        if entry is None:
            return False
        number, item = entry
        result = task(item)
        with turns:
            turns.wait_for(lambda: finished == number or has_failed)
            if not has_failed:
                finish(result)
            finished += 1
            turns.notify_all()
        return True

    def work(_: int) -> None:
        nonlocal has_failed
        try:
            while one_more():
                if context:
                    context.pool.stop_if_failed()
        except BaseException:
            with turns:
                has_failed = True
                turns.notify_all()
            raise

    context = current_context()
    side_by_side(work, range(context.pool.workers if context else 1), size=size, most=most)


def spread(
    trial: Callable[[Item, Context], Result],
    items: Sequence[Item],
    context: Context,
    *,
    most: int,
    advance: Callable[[int], None],
) -> list[Result]:
    """The `trial` of each item, in order, with a quiet context: on the run's cluster, if any.

    A trial repeats a reduction, and changes nothing. At `most` so many are under way in this
    process. Each reports to `advance` as it ends.
    """
    if context.cluster:
        return context.cluster.map(trial, items, advance=advance)

    def run(item: Item) -> Result:
        result = trial(item, context.quiet())
        advance(1)
        return result

    with context.workspace.recycling():
        return context.pool.map(run, items, most=most)
