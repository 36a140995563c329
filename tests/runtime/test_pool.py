"""The thread pool."""

import contextlib
import threading
import weakref

import numpy as np
import pytest

from psfcli.runtime.pool import Pool


def test_idle_threads_join_a_nested_map():
    meeting = threading.Barrier(2, timeout=20)
    with contextlib.closing(Pool(2)) as pool:
        nested = pool.map(lambda _: pool.map(lambda n: (meeting.wait(), n * n)[1], range(4)), [0])
    assert nested == [[0, 1, 4, 9]]


def test_the_first_error_is_the_one_raised_and_stops_the_rest():
    started = []

    def task(number):
        started.append(number)
        return 1 / (number - 3)

    with contextlib.closing(Pool(1)) as pool, pytest.raises(ZeroDivisionError):
        pool.map(lambda _: pool.map(task, range(100)), range(2))
    assert started == [0, 1, 2, 3]


def test_a_nested_map_lets_go_of_its_items_while_all_threads_are_busy():
    meeting = threading.Barrier(2, timeout=20)

    def is_freed(_):
        meeting.wait()
        arrays = [np.ones(3), np.ones(3)]
        watched = weakref.ref(arrays[0])
        pool.map(np.sum, arrays)
        del arrays
        freed = watched() is None
        meeting.wait()
        return freed

    with contextlib.closing(Pool(2)) as pool:
        assert pool.map(is_freed, range(2)) == [True, True]
