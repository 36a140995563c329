"""Add artificial planets to frames."""

import dataclasses
import itertools
from collections.abc import Callable, Sequence

import numpy as np

from psfcli.arrays import Array
from psfcli.errors import InputError
from psfcli.fitting.sources import PointSource
from psfcli.geometry.sky import sky_offset
from psfcli.observation import Observation, frames_with_light
from psfcli.phrases import counted
from psfcli.psf.stamps import Stamp
from psfcli.runtime.context import Context
from psfcli.runtime.device import is_on_device
from psfcli.runtime.memory import frame_pieces
from psfcli.runtime.parallel import side_by_side, threads_for
from psfcli.settings.kinds import Planet

_WHOLE = 1.5  # FWHM from the edge, beyond which a planet's core is not clipped


def add_point_sources(
    observation: Observation, sources: Sequence[PointSource], context: Context
) -> Observation:
    """A copy with the sources in its science frames. Missing pixels stay missing."""
    is_sent = is_on_device(observation.cube)
    cube = (
        np.empty_like(observation.cube)
        if is_sent
        else context.workspace.empty(observation.cube.shape)
    )
    tracks = [observation.grid.follow(source.place, observation.angles) for source in sources]
    frames = cube.reshape(-1, *observation.grid.shape)

    def inject(part: tuple[int, slice]) -> None:
        channel, rows = part
        cube[rows, channel] = observation.cube[rows, channel]
        numbers = observation.channels * np.arange(rows.start, rows.stop) + channel
        for stamp, run in itertools.groupby(zip(sources, tracks), lambda it: it[0].stamps[channel]):
            x, y, flux = np.hstack(
                [(x[rows], y[rows], source.fluxes[rows, channel]) for source, (x, y) in run]
            )
            stamp.add_to(frames[:], np.resize(numbers, len(x)), x=x, y=y, flux=flux)

    with context.stage("injecting"):
        parts = itertools.product(range(observation.channels), frame_pieces(cube))
        side_by_side(inject, parts, most=threads_for(cube))
    return dataclasses.replace(observation, cube=cube)


def planet_sources(
    observation: Observation,
    planets: Sequence[Planet],
    *,
    stamps: Sequence[Stamp],
    spectrum: Array,
    passed: Callable[[complex], Array] | None = None,
) -> list[PointSource]:
    """Each planet's flux times `spectrum` (wavelength,), in every frame that is not blank.

    That is times the share (time, wavelength) that a mask has `passed` at its north-up dx + i dy.
    """
    live = frames_with_light(observation.cube)
    sources = []
    for planet in planets:
        place = _place(planet)
        fluxes = planet.flux * spectrum * (passed(place) if passed else 1)
        sources.append(PointSource(place, np.where(live, fluxes, 0), stamps))
    return sources


def inject_planets(
    observation: Observation,
    planets: Sequence[Planet],
    context: Context,
    *,
    stamps: Sequence[Stamp],
    spectrum: Array,
    passed: Callable[[complex], Array] | None = None,
) -> Observation:
    """A copy with the `planet_sources` in its science frames."""
    sources = planet_sources(observation, planets, stamps=stamps, spectrum=spectrum, passed=passed)
    return add_point_sources(observation, sources, context)


def check_places(
    planets: Sequence[Planet], observation: Observation, context: Context, *, fwhm: float
) -> None:
    """Warn of planets that an edge clips. Raises InputError for one outside every frame."""
    ny, nx = observation.grid.shape
    for planet in planets:
        x, y = observation.grid.follow(_place(planet), observation.angles)
        to_edge = np.min([x, y, nx - 1 - x, ny - 1 - y], axis=0) + 0.5
        name = f"the planet --at {planet.separation:g} {planet.position_angle:g}"
        if (to_edge < 0).all():
            raise InputError(
                f"{name} is outside every frame. Lower its separation, which is in pixels"
            )
        if clipped := np.count_nonzero(to_edge < _WHOLE * fwhm):
            context.warn(
                f"{name} is clipped by the edge, or outside it, in {counted(clipped, 'frame')}"
            )


def _place(planet: Planet) -> complex:
    return complex(*sky_offset(planet.separation, planet.position_angle))
