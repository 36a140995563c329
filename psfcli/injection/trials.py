"""Repeat a reduction with planets or a disc put in the frames, or taken out of them.

A trial changes none of its arguments and keeps nothing, so trials may run side by side.
"""

import dataclasses
import math
from collections.abc import Sequence

from psfcli.arrays import Array
from psfcli.defaults import resolve
from psfcli.errors import InputError
from psfcli.fitting.sources import PointSource
from psfcli.geometry.sky import Grid
from psfcli.injection.planets import add_point_sources
from psfcli.observation import Observation, high_passed, with_sky
from psfcli.runtime.context import Context
from psfcli.runtime.parallel import sent_whole
from psfcli.settings.commands import HotellingSettings, KlipSettings
from psfcli.settings.shared import ReductionSettings
from psfcli.subtraction.method import method_for
from psfcli.subtraction.reduction import Reduction, reads_whole_frames, reduce_observation

_SPLINE_ROOM = 8  # pixels past the last that is used, over which a cropped edge dies away
_BLUR_REACH = 2  # of a high-pass filter's FWHM, likewise
_COPIES_ON_DEVICE = 24  # of the frames: themselves, and several trials' with their splines


def trial_frames(
    observation: Observation,
    sources: Sequence[PointSource],
    context: Context,
    *,
    highpass: float | None,
    disc: Array | None = None,
) -> Observation:
    """The frames with point `sources` and any north-up `disc` (wavelength, y, x), then filtered."""
    if sources:
        observation = add_point_sources(observation, sources, context)
    if disc is not None:
        observation = with_sky(observation, disc, context)
    return high_passed(observation, highpass, context)


def kept_for_trials(
    observation: Observation, settings: ReductionSettings, context: Context
) -> Observation:
    """With its frames on any GPU that has room, if no step of a trial needs them on the host.

    They then serve only `trial_frames` with point sources, and `reduce_with`.
    """
    device, library = context.device, observation.library
    size = _COPIES_ON_DEVICE * observation.cube.nbytes + (0 if library is None else library.nbytes)
    if not (device and device.keeps(size)) or reads_whole_frames(settings):
        return observation
    library = None if library is None else sent_whole(library)
    return dataclasses.replace(observation, cube=sent_whole(observation.cube), library=library)


def reduce_with(
    observation: Observation,
    sources: Sequence[PointSource],
    settings: ReductionSettings,
    context: Context,
    *,
    disc: Array | None = None,
    bands: Sequence[tuple[float, float]] | None = None,
) -> Reduction:
    """The reduction of the `trial_frames`, by resolved `settings`.

    With `bands` of radius, the annuli that do not matter to them may be left out.
    """
    frames = trial_frames(observation, sources, context, highpass=settings.highpass, disc=disc)
    return reduce_observation(frames, settings, context, bands=bands)


def frames_within(
    observation: Observation, settings: ReductionSettings, radius: float
) -> Observation:
    """A view of as much of the frames as it takes to reduce the annuli that reach into a radius."""
    assert settings.inner is not None and settings.outer and settings.annuli
    method = method_for(settings)
    radius += (settings.outer - settings.inner) / settings.annuli + method.margin
    if "sdi" in str(settings.mode):
        if method.aligns_channels:  # which carries a companion to other annuli
            radius = settings.outer
        radius *= observation.stretch.max()
    half = math.ceil(radius + _BLUR_REACH * (settings.highpass or 0)) + _SPLINE_ROOM
    x, y = observation.grid.center
    left = max(round(x) - half, 0)
    bottom = max(round(y) - half, 0)
    box = (..., slice(bottom, round(y) + half + 1), slice(left, round(x) + half + 1))
    cube = observation.cube[box]
    ny, nx = cube.shape[2:]
    return dataclasses.replace(
        observation,
        cube=cube,
        library=None if observation.library is None else observation.library[box],
        grid=Grid((ny, nx), (x - left, y - bottom), observation.grid.mirrored),
    )


def klip_in_place_of(
    search: HotellingSettings, observation: Observation, context: Context
) -> ReductionSettings | None:
    """Resolved settings that show a disc, which the Hotelling observer learns as noise and hides.

    None where KLIP cannot work in the same mode, as a stored covariance needs no other frames.
    """
    kept = ("inputs", "mode", "inner", "outer", "fwhm", "highpass")
    settings = KlipSettings(**{name: getattr(search, name) for name in kept})
    try:
        return resolve(settings, observation, context)
    except InputError:
        return None
