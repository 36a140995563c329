"""`psfcli run`."""

import sys
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from psfcli.cli.display import progress_bars, short_path, show_outcome, show_table, show_warnings
from psfcli.cli.failures import debug_option, reporting_errors
from psfcli.cli.options import parameters
from psfcli.errors import InputError, one_line
from psfcli.settings.base import Settings

if TYPE_CHECKING:
    from psfcli.batch.plan import Batch


@click.command(params=parameters(Settings))
@click.argument("source", metavar="CONFIG.yaml|PRODUCT.fits")
@click.option("--output-dir", metavar="DIR", help="Batch: write here instead of in its output_dir.")
@click.option("--dry-run", is_flag=True, help="Batch: check the file and list the jobs.")
@click.option("--scheduler", metavar="local|ADDRESS", help="Batch: run the jobs on Dask.")
@click.option("--force", is_flag=True, help="Batch: also redo the jobs that are unchanged.")
@click.option(
    "--allow-changed", is_flag=True, help="Product: go on although its inputs have changed."
)
@debug_option
def run(
    source: str,
    output_dir: str | None,
    dry_run: bool,
    scheduler: str | None,
    force: bool,
    allow_changed: bool,
    **local: Any,
) -> None:
    """Run the jobs of a YAML file, or repeat the run that made a product (with -o)."""
    start = time.perf_counter()
    with reporting_errors():
        given = {key: Settings.parse(key, value) for key, value in local.items() if value}
        from psfcli.io.fitsfile import looks_like_fits

        if looks_like_fits(Path(source)):
            from psfcli.pipeline.replay import replay

            if output_dir or dry_run or scheduler or force:
                raise InputError(
                    "--output-dir, --dry-run, --scheduler and --force are for batches. Repeat "
                    "a product with -o FILE"
                )
            with progress_bars() as progress:
                outcome = replay(Path(source), allow_changed, progress, **given)
            show_outcome(outcome, time.perf_counter() - start)
            return
        if Path(f"{source}.yaml").is_file() and source.endswith(".csv"):
            raise InputError(
                f"{source} is repeated from its provenance: psfcli run {source}.yaml "
                "--output-dir DIR"
            )
        if given.keys() & {"output", "plot"} or allow_changed:
            raise InputError(
                "-o, --plot and --allow-changed are for repeating a product. A batch takes "
                "--output-dir"
            )
        from psfcli.batch.plan import plan_batch

        batch = plan_batch(Path(source), output_dir, **given)
        if dry_run:
            rows = [
                (j.name, j.settings.command, short_path(str(j.settings.output)), ", ".join(j.needs))
                for j in batch.jobs
            ]
            show_table(("Job", "Command", "Product", "After"), rows)
        elif not _run_batch(batch, scheduler, force):
            sys.exit(1)


def _run_batch(batch: "Batch", scheduler: str | None, force: bool) -> bool:
    from psfcli.batch.execution import GOOD, Policy, Result, run_jobs
    from psfcli.io.csvfile import write_csv

    policy = Policy(force, bool(click.get_current_context().meta.get("debug")))
    finished: dict[str, Result] = {}
    try:
        with progress_bars() as progress:
            if scheduler:
                from psfcli.batch.cluster import run_on_cluster

                results = run_on_cluster(batch.jobs, policy, scheduler)
            else:
                results = run_jobs(batch.jobs, policy, progress=progress)
            for result in results:
                finished[result.name] = result
                show_warnings(f"{result.name}: {warning}" for warning in result.warnings)
                line = (
                    f"[{len(finished)}/{len(batch.jobs)}] {result.name}: {result.state}"
                    + f": {result.note}" * (result.state not in GOOD)
                )
                click.echo(one_line(line), err=True)
    finally:
        if finished:
            rows = []
            for job in batch.jobs:
                result = finished.get(job.name, Result(job.name, "not run"))
                product = short_path(str(job.settings.output)) if result.state in GOOD else ""
                rows.append(
                    (
                        job.name,
                        job.settings.command,
                        result.state,
                        round(result.seconds, 2),
                        product,
                        result.note,
                    )
                )
            headings = "job", "command", "state", "seconds", "product", "note"
            show_table([heading.capitalize() for heading in headings], rows)
            write_csv(batch.summary, headings, rows, overwrite=True)
            click.echo(one_line(f"Wrote {short_path(batch.summary)}"))
    return all(result.state in GOOD for result in finished.values())
