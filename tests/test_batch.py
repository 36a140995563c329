import contextlib
import csv
import os
import resource
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from astropy.io import fits
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from psfcli import InputError
from psfcli.batch.plan import plan_batch
from psfcli.pipeline import loader
from psfcli.subtraction.stack import Stack
from tests.support import PSFCLI, ROOT, mismatch, process, read, write_psf, write_sequence

KLIP = "jobs:\n  - name: a\n    command: klip\n    inputs: cube.fits\n"
SWEEP = (
    "output_dir: out\njobs:\n  - {name: s, command: klip, inputs: cube.fits, fwhm: 4, "
    "sweep: {movement: [1, 2, 3, 4, 5, 6]}}\n"
)


def states(path="out/batch_summary.csv"):
    with open(path) as file:
        return {row["job"]: row["state"] for row in csv.DictReader(file)}


def batch(text):
    Path("batch.yaml").write_bytes(text.encode())


def test_defaults_sweeps_and_earlier_products(cli):
    write_sequence("data/cube.fits")
    write_psf("data/psf.fits")
    Path("data/batch.yaml").write_bytes(
        "\ufeffoutput_dir: out\r\ndefaults: {fwhm: 4, psf: psf.fits, tolerance: 1e-3, "
        "branches: 1}\r\njobs:\r\n"
        "  - {name: no, command: klip, inputs: 'cub*.fits', components: 5, mask: [9, 200, 2], "
        "plot: yes}\r\n"
        "  - {name: tune, command: loci, inputs: [cube.fits], sweep: {movement: [1, 3], "
        "optimization_margin: 2}}\r\n"
        "  - {name: limits, command: contrast, inputs: [out/no.fits]}\r\n"
        "  - {name: found, command: detect, product: tune}\r\n".encode()
    )
    listed = cli("run data/batch.yaml --dry-run --output-dir elsewhere").stdout
    assert (
        "elsewhere/found_movement-3_optimization_margin-2.fits" in listed
        and not Path("elsewhere").exists()
    )
    cli("run data/batch.yaml --output-dir elsewhere")
    assert list(states("elsewhere/batch_summary.csv").values()) == ["done"] * 6
    assert Path("elsewhere/no.png").exists() and Path("elsewhere/limits.csv").exists()
    assert fits.getval("elsewhere/tune_movement-1_optimization_margin-2.fits", "TOLERANC") == 1e-3


def test_one_job_for_each_match(cli):
    for star in ("hd2", "hd10"):
        write_sequence(f"survey/{star}/cube.fits")
    batch("output_dir: out\njobs: [{name: k, command: klip, for_each: survey/*}]")
    cli("run batch.yaml")
    assert states() == {"k_hd2": "done", "k_hd10": "done"}


def test_a_sweep_reads_once_shares_covariances_and_equals_separate_runs(cli, monkeypatch):
    write_sequence(size=61)
    loads, pixels, load, read_pixels = [], [], loader._load, Stack.read
    monkeypatch.setattr(loader, "_load", lambda *args: loads.append(1) or load(*args))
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


BOMB = "a: &a [x, x, x, x, x, x, x, x, x]\n" + "".join(
    f"{b}: &{b} [{', '.join([f'*{a}'] * 9)}]\n" for a, b in zip("abcdefgh", "bcdefghi")
)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (KLIP + "    compnents: 3\n", ("line 5", "'components'")),
        (KLIP + "    max-refs: 3\n", ("line 5", "'max_refs'")),
        (KLIP + "    tolerance: 3\n", ("line 5", "for klip")),
        (KLIP + "  - {name: b, command: klipp}\n", ("line 5", "'klip'")),
        ("defaults: {fwmh: 4}\n" + KLIP, ("line 1", "'fwhm'")),
        ("outdir: x\n" + KLIP, ("line 1", "'output_dir'")),
        (KLIP + "    fwhm: wide\n", ("line 5", "fwhm must be")),
        (KLIP + "    sweep: {movement: [1, -1]}\n", ("line 5", "movement must be")),
        (KLIP + "    fwhm: 3\n    fwhm: 4\n", ("line 6", "duplicate key")),
        (KLIP + KLIP[6:], ("duplicate output",)),
        (KLIP + "    sweep: {movement: [1, 1]}\n", ("duplicate output",)),
        (
            KLIP + "  - {name: b, command: loci, inputs: cube.fits, output: a.fits}\n",
            ("duplicate output",),
        ),
        (KLIP.replace("name: a", "name: cube"), ("reads",)),
        (KLIP.replace("name: a", "name: ../a"), ("cannot name a file",)),
        (KLIP.replace("cube.fits", "*.fits"), ("line 4", "quotes")),
        (KLIP + "\tfwhm: 4\n", ("line 5", "tabs")),
        (
            KLIP + f"    sweep: {{movement: &n {list(range(1, 40))}, inner: *n, annuli: *n}}\n",
            ("59319 points",),
        ),
        (KLIP + "    fwhm: !!python/object/apply:os.mkdir [made]\n", ("line 5", "not allowed")),
        ("jobs: [{command: klip}]", ("no inputs",)),
        ("jobs: &x [*x]", ("aliases",)),
        (BOMB, ("aliases",)),
        ("[" * 3000, ("nested too deeply",)),
        ("", ("jobs",)),
    ],
    ids=range(23),
)
def test_the_whole_file_is_checked_before_any_work(cli, text, words):
    write_sequence()
    batch(text)
    cli.refuses("run batch.yaml", "batch.yaml", *words)


def test_a_name_that_is_both_a_job_and_a_folder_is_refused(cli):
    write_sequence("a/cube.fits")
    batch(KLIP + "  - {name: b, command: loci, inputs: a}\n")
    cli.refuses("run batch.yaml", "line 5", "./a")


def test_a_legacy_code_page_is_not_guessed(cli):
    Path("batch.yaml").write_bytes(KLIP.replace("name: a", "name: Вега").encode("cp1251"))
    cli.refuses("run batch.yaml", "line 2", "UTF-8")


WORDS = [
    "jobs",
    "name",
    "command",
    "klip",
    "detect",
    "inputs",
    "product",
    "sweep",
    "mask",
    "plot",
    "output",
    "for_each",
    "defaults",
    "<<",
    "1",
    "/",
    ".",
]
TREES = st.recursive(
    st.sampled_from([*WORDS, None]),
    lambda t: st.lists(t, max_size=3) | st.dictionaries(st.sampled_from(WORDS), t, max_size=3),
    max_leaves=6,
)


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.dictionaries(st.sampled_from(WORDS), TREES, max_size=3))
def test_any_job_is_planned_or_refused(cli, extra):
    import yaml

    batch(yaml.safe_dump({"jobs": [{"command": "klip", "inputs": "a.fits"} | extra]}))
    with contextlib.suppress(InputError):
        assert all(
            Path(job.settings.output).is_absolute() for job in plan_batch(Path("batch.yaml")).jobs
        )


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


def wait_for(condition, child):
    deadline = time.monotonic() + 300
    while not condition():
        assert child.poll() is None and time.monotonic() < deadline
        time.sleep(0.001)


def assert_whole(folder="out"):
    for path in Path(folder).glob("*.fits"):
        with fits.open(path) as hdus:
            assert all(hdu.verify_checksum() == 1 for hdu in hdus) and "CONFIG" in hdus


def drafts():
    """Products being written; the ledger's own drafts are in another folder."""
    return list(Path("out").glob(".*.part"))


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


@pytest.mark.parametrize(
    "config", sorted((ROOT / "configs").glob("*.yaml")), ids=lambda path: path.name
)
def test_the_examples_run_as_they_stand(cli, config):
    cli("run --output-dir out", config)
    assert set(states(f"out/{config.stem}_summary.csv").values()) == {"done"}
    assert_whole()
