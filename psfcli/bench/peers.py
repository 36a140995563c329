"""psfcli against pyKLIP and VIP: whole processes, the same files, the same settings."""

import dataclasses
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
from astropy.io import fits
from scipy import ndimage

from psfcli.api import reduce
from psfcli.arrays import Array
from psfcli.bench.report import Report, disagreement, timed
from psfcli.errors import InputError, PsfcliError
from psfcli.observation import Observation
from psfcli.pipeline.resolve import resolve
from psfcli.runtime.context import Context
from psfcli.settings.base import flag_name
from psfcli.settings.commands import KlipSettings, LociSettings

_COMPONENTS = (1, 5, 10, 20)
_SHARED = ("mode", "inner", "outer", "annuli", "sectors", "movement", "max_refs", "fwhm")


def require_peers() -> None:
    if importlib.util.find_spec("pyklip") is None:
        raise InputError(
            "bench peers needs pyKLIP: install psfcli with its peers extra, pip install '.[peers]'"
        )


def measure(
    observation: Observation, outer: float | None, repeats: int, context: Context
) -> Report:
    if observation.field.mirrored or observation.library is not None:
        context.warn("mirroring and reference libraries are left out of the comparison")
    observation = dataclasses.replace(
        observation, library=None, field=dataclasses.replace(observation.field, mirrored=False)
    )
    klip = resolve(
        KlipSettings(outer=outer, sectors=4, components=_COMPONENTS), observation, context
    )
    cases: list[tuple[str, str, KlipSettings | LociSettings]] = [
        ("klip, all references", "pyklip", klip),
        (
            f"klip, pyKLIP's default cap of {max(_COMPONENTS)}",
            "pyklip",
            dataclasses.replace(klip, max_refs=max(_COMPONENTS)),
        ),
    ]
    ny, nx = observation.field.shape
    if (
        importlib.util.find_spec("vip_hci")
        and observation.channels == 1
        and observation.field.center == (nx // 2, ny // 2)
    ):
        cases.append(
            ("loci", "vip_hci", LociSettings(**{key: getattr(klip, key) for key in _SHARED}))
        )
    else:
        context.warn(
            "VIP's LOCI is left out: it needs vip_hci, one channel and the star at (nx // 2, "
            "ny // 2)"
        )

    report = Report(
        ("case", "peer", "peer_s", "psfcli_s", "speedup", "max_difference", "image_correlation")
    )
    advance = context.counter("Racing", len(cases))
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        fits.writeto(folder / "cube.fits", observation.cube)
        fits.writeto(folder / "angles.fits", observation.angles)
        fits.writeto(folder / "wavelengths.fits", observation.stretch)
        for case, peer, settings in cases:
            ours = reduce(observation, settings)  # also compiles the kernels, if need be
            ours_s = timed(partial(_run, _command(settings, observation), folder, {}), repeats)[0]
            task = settings.recorded() | {
                "center": observation.field.center,
                "workers": context.pool.workers,
            }
            single = dict.fromkeys(
                ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"
            )
            peer_s, printed = timed(
                partial(_run, ["psfcli.bench.peer_process", peer, json.dumps(task)], folder, single)
            )
            peer_s -= float(printed.split()[-1])
            difference = np.nan
            if peer == "pyklip":
                residuals = ours.residuals()
                difference = disagreement(
                    residuals, np.load(folder / "residuals.npy").reshape(residuals.shape)
                )
            alike = _correlation(ours.image, fits.getdata(folder / "peer.fits"))
            report.rows.append((case, peer, peer_s, ours_s, peer_s / ours_s, difference, alike))
            advance(1)
    report.notes = [
        f"{observation.exposures} x {observation.channels} frames of {nx} x {ny}, {klip.annuli} "
        f"x {klip.sectors} zones",
        "max_difference is between the residual cubes, over their RMS. VIP's LOCI fits other "
        "zones and "
        "references, so only its image is compared",
    ]
    return report


def _command(settings: KlipSettings | LociSettings, observation: Observation) -> list[str]:
    words = [
        "psfcli",
        settings.command,
        "cube.fits",
        "--angles",
        "angles.fits",
        "--center",
        *map(str, observation.field.center),
    ]
    words += ["--wavelengths", "wavelengths.fits", "--wavelength-unit", "um", "--axes", "time,wave"]
    words += [
        word
        for key in _SHARED
        if getattr(settings, key) is not None
        for word in (flag_name(key), str(getattr(settings, key)))
    ]
    words += ["-k", ",".join(map(str, _COMPONENTS))] * isinstance(settings, KlipSettings)
    return [*words, "--no-residuals", "--overwrite", "-o", "ours.fits"]


def _run(words: list[str], folder: Path, variables: dict[str, str]) -> str:
    command = [sys.executable, "-m", *words]
    done = subprocess.run(
        command, cwd=folder, env=os.environ | variables, capture_output=True, text=True
    )
    if done.returncode:
        raise PsfcliError(f"{' '.join(words[:2])} failed: {done.stderr.strip()[-300:]}")
    return done.stdout


def _correlation(first: Array, second: Array) -> float:
    """Clear of the zones' edges, which each program interpolates in its own way."""
    both = ndimage.minimum_filter(np.isfinite(first) & np.isfinite(second), 7, axes=(-2, -1))
    return float(np.corrcoef(first[both], second[both])[0, 1])
