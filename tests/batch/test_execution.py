"""Batches that fail, are interrupted, and run again."""

import os
import resource
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from psfcli.inputs import loader
from psfcli.products import candidates
from psfcli.subtraction.stack import Stack
from tests.batch.support import assert_whole, batch, states, wait_for
from tests.support import PSFCLI, ROOT, mismatch, process, read, write_sequence

SWEEP = (
    "output_dir: out\njobs:\n  - {name: s, command: klip, inputs: cube.fits, fwhm: 4, "
    "sweep: {movement: [1, 2, 3, 4, 5, 6]}}\n"
)


@pytest.mark.slow
def test_measure_takes_the_search_of_detect_unless_that_differs(cli, monkeypatch):
    write_sequence()
    searches, search = [], candidates.detect_sources
    monkeypatch.setattr(
        candidates,
        "detect_sources",
        lambda *args, **more: searches.append(more["threshold"]) or search(*args, **more),
    )
    batch(
        "jobs: [{command: klip, inputs: cube.fits, fwhm: 4, pixel_scale: 10, center: [20, 20]}, "
        "{command: detect, product: klip}, {command: measure, product: klip}, "
        "{name: strict, command: detect, product: klip, threshold: 6}]"
    )
    cli("run batch.yaml")
    assert searches == [3, 6]
    cli("measure klip.fits -o alone.fits")
    (shared,), (alone,) = read("measure.fits", "COMPANIONS"), read("alone.fits", "COMPANIONS")
    assert shared["FLUX"] == alone["FLUX"] and shared["SEP"] == pytest.approx(12, abs=0.2)


@pytest.mark.slow
def test_a_sweep_reads_once_shares_covariances_and_equals_separate_runs(cli, monkeypatch):
    write_sequence(size=61)
    loads, pixels, load, read_pixels = [], [], loader._load, Stack.read
    monkeypatch.setattr(loader, "_load", lambda *args, **kw: loads.append(1) or load(*args, **kw))
    monkeypatch.setattr(
        Stack, "read", lambda self, some: pixels.append(len(some)) or read_pixels(self, some)
    )
    batch(
        "jobs: [{name: s, command: loci, inputs: cube.fits, fwhm: 4, sectors: 2, sweep: "
        "{movement: [1, 3], optimization_margin: [3, 4, 2]}}]"
    )
    cli("run batch.yaml")
    assert len(loads) == 1
    shared = sum(pixels)
    for movement in (1, 3):
        for margin in (3, 4, 2):
            cli(
                f"loci cube.fits --fwhm 4 --sectors 2 --movement {movement} "
                f"--optimization-margin {margin} -o one.fits --overwrite"
            )
            assert (
                mismatch(
                    read(f"s_movement-{movement}_optimization_margin-{margin}.fits"),
                    read("one.fits"),
                )
                < 1e-4
            )
    assert shared < 0.65 * (sum(pixels) - shared)


@pytest.mark.slow
def test_failures_spare_the_rest_and_only_what_changed_is_redone(cli):
    write_sequence()
    text = (
        "output_dir: out\ndefaults: {fwhm: 4}\njobs:\n- {name: =late, command: klip, inputs: "
        "late.fits}\n"
        "- {name: seen, command: detect, product: =late}\n- {name: a, command: klip, inputs: "
        "cube.fits}\n"
        "- {name: b, command: loci, inputs: cube.fits, movement: 2}\n"
    )

    def run(status=0, options=""):
        cli(f"run batch.yaml {options}", status=status)
        return " ".join(states().values())

    batch(text)
    assert run(1) == "failed blocked done done" and "'=late" in states()
    write_sequence("late.fits")
    os.utime("cube.fits")
    assert run() == "done done skipped skipped"
    batch(text.replace("movement: 2", "movement: 3"))
    write_sequence("late.fits", seed=1)
    assert run() == "done done skipped done"
    Path("out/a.fits").write_bytes(b"damaged")
    assert run() == "skipped skipped done skipped"
    assert run(options="--force") == "done done done done"
    Path("other.yaml").write_text(text.replace("loci", "klip"))
    assert "other.yaml did not make it" in cli("run other.yaml", status=1).stderr
    shutil.rmtree("out/.psfcli")
    assert run(1) == "failed blocked failed failed"
    assert run(options="--overwrite") == "done done done done"


def drafts():
    """Products being written; the ledger's own drafts are in another folder."""
    return list(Path("out").glob(".*.part"))


@pytest.mark.slow
@pytest.mark.parametrize("blow", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_run_stopped_mid_write_is_finished_by_the_next(cli, blow):
    write_sequence(frames=40, size=151)
    batch(SWEEP)
    with subprocess.Popen(
        [*PSFCLI, "run", "batch.yaml"],
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.default_int_handler),
    ) as child:
        while True:
            wait_for(lambda: Path("out/s_movement-2.fits").exists() and drafts(), child)
            child.send_signal(signal.SIGSTOP)
            os.waitpid(child.pid, os.WUNTRACED)
            if caught := drafts():
                child.send_signal(blow)
            child.send_signal(signal.SIGCONT)
            if caught:
                break
        assert b"Traceback" not in child.communicate()[1] and child.returncode
    assert_whole()
    assert bool(drafts()) == (blow == signal.SIGKILL)
    cli("run batch.yaml")
    assert states()["s_movement-1"] == "skipped" and states()["s_movement-6"] == "done"
    assert len(list(Path("out").glob("*.fits"))) == 6 and not drafts()
    assert_whole()


@pytest.mark.slow
def test_a_full_disk_leaves_nothing_half_written(cli):
    """A limit on file size fails writes as a full disk does, and needs no privileges."""
    write_sequence()
    batch(SWEEP + "  - {name: small, command: loci, inputs: cube.fits, no_residuals: true}\n")
    full = process(
        "run batch.yaml",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (10**5, 10**5)),
    )
    assert (
        full.returncode == 1
        and "could not be written" in full.stderr
        and "Traceback" not in full.stderr
    )
    assert [path.name for path in Path("out").glob("*.fits")] == ["small.fits"] and not drafts()
    cli("run batch.yaml")
    assert list(states().values()) == ["done"] * 6 + ["skipped"]


@pytest.mark.slow
def test_two_runs_on_one_folder_do_each_job_once(cli):
    write_sequence(size=101)
    batch(SWEEP)
    children = [
        subprocess.Popen([*PSFCLI, "run", "batch.yaml"], stderr=subprocess.PIPE, text=True)
        for _ in range(2)
    ]
    logs = "".join(child.communicate()[1] for child in children)
    assert [child.returncode for child in children] == [0, 0]
    assert logs.count(": done") == logs.count(": skipped") == 6
    assert_whole()


@pytest.mark.slow
@pytest.mark.parametrize(
    "config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.name
)
def test_the_examples_run_as_they_stand(cli, config):
    cli("run --output-dir out", config)
    assert set(states(f"out/{config.stem}_summary.csv").values()) == {"done"}
    assert_whole()


def test_measure_takes_the_candidates_of_the_detect_before_it(cli, monkeypatch):
    searches = []
    search = candidates.detect_sources
    monkeypatch.setattr(
        candidates, "detect_sources", lambda *a, **k: searches.append(a) or search(*a, **k)
    )
    write_sequence()
    Path("night.yaml").write_text(
        "jobs:\n- {command: klip, inputs: cube.fits, fwhm: 4, center: [20, 20], components: 5}\n"
        "- {command: detect, product: klip}\n- {command: measure, product: klip}\n"
    )
    cli("run night.yaml --output-dir out")
    assert len(searches) == 1
    assert read("out/measure.fits", "COMPANIONS")["SEP"][0] == pytest.approx(12, abs=0.3)
