"""Artificial planets."""

import dataclasses
from collections.abc import Iterable, Sequence

import numpy as np

from psfcli.arrays import Array, not_blank
from psfcli.geometry.stamps import Stamp
from psfcli.observation import Observation
from psfcli.runtime.context import Context
from psfcli.runtime.memory import walk


def inject(
    observation: Observation,
    stamps: Sequence[Stamp],
    spectrum: Array,
    planets: Iterable[tuple[float, float, float]],
    context: Context,
) -> Observation:
    """A copy with planets (separation, position angle, flux) in its science frames.

    A planet adds flux x spectrum x stamp to each channel. Missing pixels stay missing, a blank
    frame among others stays blank, and the library is untouched.
    """
    tracks = [
        (observation.field.track(r, angle, observation.angles), flux) for r, angle, flux in planets
    ]
    cube = context.workspace.empty(observation.cube.shape)
    with context.stage("injecting"):
        for rows in walk(observation.cube, cube):
            cube[rows] = observation.cube[rows]
            live = not_blank(cube[rows])
            for exposure, channel in np.argwhere(live | ~live.any()) + np.array([rows.start, 0]):
                for track, flux in tracks:
                    x, y = track[exposure]
                    stamps[channel].add_to(cube[exposure, channel], x, y, flux * spectrum[channel])
    return dataclasses.replace(observation, cube=cube)


def make_stamps(psf: Array | None, observation: Observation, fwhm: float) -> list[Stamp]:
    """One for each channel: from the PSF images, else Gaussians of height 1 that widen with λ."""
    if psf is None:
        return [Stamp.gaussian(fwhm * stretch) for stretch in observation.stretch]
    return [Stamp(image) for image in psf]
