import contextlib
import threading

import numpy as np
import pytest

from psfcli.runtime.memory import Workspace, memory_limit, release
from psfcli.runtime.pool import Pool
from psfcli.settings.commands import KlipSettings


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


def test_arrays_past_the_budget_go_to_scratch_and_survive_release(tmp_path):
    workspace = Workspace(10**6, tmp_path)
    first, second = workspace.empty((100_000,)), workspace.empty((100_000,))
    assert (first.flags.owndata, second.flags.owndata) == (True, False)
    second[:] = np.arange(100_000)
    release(second[5:])
    assert second[-1] == 99_999 and not list(tmp_path.iterdir())
    del first
    assert workspace.empty((100_000,)).flags.owndata


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/", {"memory.max": 5_000_000}),
        ("0::/slurm/job", {"slurm/job/memory.max": "max", "slurm/memory.max": 5_000_000}),
        ("4:memory:/job", {"memory/job/memory.limit_in_bytes": 5_000_000}),
    ],
)
def test_container_limits_are_found(tmp_path, membership, limits):
    files = {"proc/self/cgroup": membership} | {
        f"sys/fs/cgroup/{name}": n for name, n in limits.items()
    }
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert memory_limit(tmp_path) == 5_000_000


@pytest.mark.parametrize(("text", "size"), [("500MB", 5e8), ("1.5 G", 1.5e9), ("2GiB", 2**31)])
def test_sizes(text, size):
    assert KlipSettings(memory=text).memory == size
