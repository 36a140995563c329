"""Run jobs on Dask workers that share this file system."""

import contextlib
import dataclasses
import itertools
import logging
from collections.abc import Iterator
from typing import Any

from psfcli.batch.execution import Policy, Result, run_jobs
from psfcli.batch.plan import Job
from psfcli.errors import InputError, PsfcliError, explain
from psfcli.runtime.memory import DEFAULT_SHARE, memory_limit
from psfcli.runtime.pool import usable_cores

_CONNECT_SECONDS = 10


def run_on_cluster(jobs: list[Job], policy: Policy, scheduler: str) -> Iterator[Result]:
    """Results as they come. A sweep is one task, so that it still reads its data once.

    If a worker dies, Dask gives its task to another, which skips what was already finished.
    """
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install psfcli with its cluster extra, pip install "
            "'.[cluster]'"
        ) from None
    families = [list(family) for _, family in itertools.groupby(jobs, lambda job: job.family)]
    with _connected(distributed, scheduler, len(families)) as (client, neighbours):
        futures: dict[Any, list[Job]] = {}
        by_name: dict[str, Any] = {}
        for family in families:
            needed = {by_name[name] for job in family for name in job.needs}
            future = client.submit(_task, family, policy, neighbours, *needed, pure=False)
            futures[future] = family
            by_name |= {job.name: future for job in family}
        for future in distributed.as_completed(futures):
            try:
                yield from future.result()
            except Exception as error:
                if policy.debug:
                    raise
                yield from (
                    Result(job.name, "failed", note=explain(error)) for job in futures[future]
                )


@contextlib.contextmanager
def _connected(distributed: Any, scheduler: str, tasks: int) -> Iterator[tuple[Any, int]]:
    """A client, and how many of its workers are known to share a machine."""
    with contextlib.ExitStack() as stack:
        address, workers = scheduler, 1
        if scheduler == "local":
            workers = min(usable_cores(), tasks)
            options = {
                "host": "127.0.0.1",
                "dashboard_address": None,
                "silence_logs": logging.CRITICAL,
            }
            cluster = distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                memory_limit=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
                **options,
            )
            address = stack.enter_context(cluster).scheduler_address
        try:
            client = stack.enter_context(distributed.Client(address, timeout=_CONNECT_SECONDS))
        except ValueError as error:
            raise InputError(
                f"--scheduler {scheduler}: {error}. Give 'local' or an address like tcp://HOST:8786"
            ) from error
        except OSError as error:
            raise PsfcliError(
                f"no Dask scheduler answers at {scheduler}. Check --scheduler, and that it is "
                "running"
            ) from error
        yield client, workers


def _task(
    family: list[Job], policy: Policy, neighbours: int, *earlier: list[Result]
) -> list[Result]:
    """Unless a job says otherwise, it takes its share of the worker's cores and memory."""
    import distributed

    worker = distributed.get_worker()
    sharing = neighbours * worker.state.nthreads
    memory = int(DEFAULT_SHARE * (worker.memory_manager.memory_limit or memory_limit()) / sharing)

    def with_share(job: Job) -> Job:
        workers = job.settings.workers or max(1, usable_cores() // sharing)
        settings = dataclasses.replace(
            job.settings, workers=workers, memory=job.settings.memory or memory
        )
        return dataclasses.replace(job, settings=settings)

    return list(run_jobs([with_share(job) for job in family], policy, itertools.chain(*earlier)))
