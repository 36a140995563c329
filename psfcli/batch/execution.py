"""Run jobs in this process, sparing the others when one fails."""

import dataclasses
import os
import time
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

from psfcli.batch.ledger import Record
from psfcli.batch.plan import Job
from psfcli.errors import InputError, explain
from psfcli.pipeline.loader import Loader
from psfcli.pipeline.run import execute
from psfcli.runtime.context import Progress

GOOD = ("done", "skipped")


@dataclass(frozen=True)
class Result:
    """`state` is done, skipped (unchanged), failed, or blocked by a job that it needs."""

    name: str
    state: str
    seconds: float = 0
    note: str = ""
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Policy:
    """`run` tells this run's work, which a lost worker may have finished, from an earlier run's."""

    force: bool = False
    debug: bool = False
    run: str = field(default_factory=lambda: os.urandom(8).hex())


def run_jobs(
    jobs: list[Job],
    policy: Policy,
    earlier: Iterable[Result] = (),
    progress: Progress | None = None,
) -> Iterator[Result]:
    """In order.

    Neighbours that read the same frames read them once, and share their covariances.
    """
    loader = Loader(sharing=len(jobs) > 1)
    states = {result.name: result.state for result in earlier}
    for job in jobs:
        start = time.perf_counter()
        if failed := [name for name in job.needs if states.get(name) not in GOOD]:
            result = Result(job.name, "blocked", note=f"needs {failed[0]}, which did not finish")
        else:
            try:
                result = _run_job(job, policy, loader, progress)
            except Exception as error:
                if policy.debug:
                    raise
                loader.forget()
                result = Result(job.name, "failed", time.perf_counter() - start, explain(error))
        states[job.name] = result.state
        yield result


def _run_job(job: Job, policy: Policy, loader: Loader, progress: Progress | None) -> Result:
    record = Record(job.settings, job.batch)
    with record.locked():
        if notes := record.current():
            if notes["run"] == policy.run:
                return Result(job.name, "done", notes["seconds"])
            if not policy.force:
                return Result(job.name, "skipped", note="unchanged")
        if not job.settings.overwrite and (foreign := record.foreign()):
            raise InputError(
                f"{foreign[0]}: already exists, and {job.batch} did not make it. Give "
                "--overwrite to "
                "replace it"
            )
        start = time.perf_counter()
        record.claim()
        outcome = execute(dataclasses.replace(job.settings, overwrite=True), progress, loader)
        seconds = time.perf_counter() - start
        record.complete(outcome, run=policy.run, seconds=seconds)
    return Result(job.name, "done", seconds, warnings=outcome.warnings)
