"""Loops on a run's threads give what plain loops would."""

import threading

import numpy as np
import pytest

from psfcli.runtime import context as contexts
from psfcli.runtime.parallel import both, in_order_where_they_meet, pipeline, side_by_side


@pytest.fixture
def run(monkeypatch):
    monkeypatch.setattr(contexts, "usable_cores", lambda: 3)
    with contexts.running(workers=3) as context:
        yield context


def test_outside_a_run_they_are_plain_loops():
    squares = []
    pipeline(range(4), lambda number: number**2, squares.append)
    assert squares == side_by_side(lambda number: number**2, range(4)) == [0, 1, 4, 9]
    assert both(lambda: 1, lambda: "b") == (1, "b")


def test_a_task_awaits_only_the_earlier_ones_that_share_a_place(run):
    ended = []
    apart_has_ended = threading.Event()

    def task(name):
        assert name != "first" or apart_has_ended.wait(timeout=20)
        ended.append(name)
        if name == "apart":
            apart_has_ended.set()

    places = [np.array([0, 1]), np.array([1, 2]), np.array([3])]
    in_order_where_they_meet(task, ["first", "overlapping", "apart"], places, size=0)
    assert ended == ["apart", "first", "overlapping"]


def test_in_a_run_the_tasks_meet_even_inside_another(run):
    meeting = threading.Barrier(3, timeout=20)
    (places,) = side_by_side(lambda _: side_by_side(lambda _: meeting.wait(), range(3)), [0])
    assert sorted(places) == [0, 1, 2]


def test_results_are_finished_in_order_though_the_first_is_the_last_to_come(run):
    second_is_done = threading.Event()
    drawn, finished = [], []

    def items():
        for number in range(50):
            drawn.append(number - len(finished))
            yield number

    def task(number):
        if number == 0:
            assert second_is_done.wait(20)
        if number == 1:
            second_is_done.set()
        return number

    pipeline(items(), task, finished.append)
    assert finished == list(range(50))
    assert max(drawn) < 3  # no more are held than there are threads


@pytest.mark.parametrize("part", ["items", "task", "finish"])
def test_an_error_in_any_part_ends_a_pipeline(run, part):
    def step(name, number):
        if name == part and number == 5:
            raise OSError("the disk is full")
        return number

    finished = []
    with pytest.raises(OSError, match="disk is full"):
        pipeline(
            (step("items", number) for number in range(1000)),
            lambda number: step("task", number),
            lambda number: finished.append(step("finish", number)),
        )
    assert finished == list(range(len(finished))) and len(finished) <= 5


def test_other_threads_add_their_time_to_the_callers_stage(run):
    with run.stage("summing"):
        side_by_side(lambda _: sum(range(10**6)), range(3))
    assert list(run.seconds) == ["summing"] and run.seconds["summing"] > 0.005
