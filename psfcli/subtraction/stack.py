"""The frames that are solved together, and the masks that keep sources out of their fit."""

import functools
from dataclasses import dataclass

import numpy as np

from psfcli.arrays import Array, Index, Mask, divide_up, evenly_chosen, pieces
from psfcli.geometry.references import LIBRARY, FrameLabels
from psfcli.geometry.resample import Rescaler
from psfcli.geometry.sky import Grid
from psfcli.geometry.zones import SkyMask
from psfcli.observation import Observation
from psfcli.runtime.context import Context
from psfcli.runtime.device import is_on_device, numpy_for, placed_with, to_device
from psfcli.runtime.memory import frame_pieces
from psfcli.settings.kinds import SkyCircle
from psfcli.settings.shared import BaselineSettings, ReductionSettings

_FRAMES_TOGETHER = 256  # without ADI exposures are independent, and are stacked up to about this
_ANGLES_SAMPLED = 32  # to see what a mask covers in the course of a sequence


@dataclass(frozen=True, eq=False, kw_only=True)
class Masks:
    """If they `hide` what they cover, references lend stand-in values there, and not their own.

    An extended source needs that, and so does a target that is among its own references.
    """

    circles: tuple[SkyCircle, ...] = ()
    image: SkyMask | None = None
    hide: bool = False

    @classmethod
    def of(cls, settings: ReductionSettings, observation: Observation) -> "Masks":
        """Those of --mask and --mask-image."""
        hide = observation.sky_mask is not None or isinstance(settings, BaselineSettings)
        return cls(circles=settings.mask, image=observation.sky_mask, hide=hide)

    def __bool__(self) -> bool:
        return bool(self.circles) or self.image is not None

    def cover_through(self, observation: Observation, pixels: Index) -> Mask:
        """(frame, pixel): at flat `pixels`, in a sample of the sequence's frames."""
        grid = observation.grid
        angles = observation.angles[evenly_chosen(observation.exposures, most=_ANGLES_SAMPLED)]
        return self.cover(
            *grid.offsets(pixels=pixels), grid, angles=angles, zooms=np.ones(len(angles))
        )

    def cover(self, dx: Array, dy: Array, grid: Grid, *, angles: Array, zooms: Array) -> Mask:
        """(frame, pixel): at offsets (pixel,), in frames rescaled by `zooms` (frame,)."""
        zoom = zooms[:, None]
        masked = np.zeros((len(angles), len(dx)), bool)
        for circle in self.circles:
            track = grid.track(circle.separation, circle.position_angle, angles)
            x, y = ((track - grid.center) * zoom).T
            masked |= (dx - x[:, None]) ** 2 + (dy - y[:, None]) ** 2 <= (circle.radius * zoom) ** 2
        if self.image is not None:
            offsets = np.array([dx, dy])
            for row, angle, own_zoom in zip(masked, angles, zooms):
                row |= self.image.covers(*grid.frame_to_sky(angle)[:, :2] / own_zoom @ offsets)
        return masked


@dataclass(frozen=True, eq=False, kw_only=True)
class Stack:
    """Some exposures at one channel (the targets), then their other channels, then the library.

    The other channels are there only for SDI, which gives a `rescaler` of the whole cube. They
    are rescaled about the star by the ratio of wavelengths, which lines up the speckles. Targets
    are never resampled, so a planet's flux is untouched. References keep their surface brightness;
    the fit absorbs any factor. Without ADI the `exposures_apart` share a stack only for speed.
    The first `borrowed` of them fill the stack up, and get their residuals from the one before.
    """

    observation: Observation
    channel: int
    exposures: slice
    rescaler: Rescaler | None
    with_library: bool
    exposures_apart: bool
    borrowed: int

    @property
    def grid(self) -> Grid:
        """That of the flat pixel indices which it is read at."""
        return self.observation.grid

    @property
    def key(self) -> tuple[int | bool, ...]:
        """Equal for stacks of one observation that hold the same frames."""
        with_channels = self.rescaler is not None
        span = (self.exposures.start, self.exposures.stop)
        return self.channel, *span, with_channels, self.with_library

    @property
    def targets(self) -> int:
        """How many of the first frames are targets."""
        return self.exposures.stop - self.exposures.start

    @property
    def _other_channels(self) -> list[int]:
        if self.rescaler is None:
            return []
        return [other for other in range(self.observation.channels) if other != self.channel]

    @property
    def _library(self) -> Array:
        """(frame, wavelength, y, x); perhaps empty."""
        if self.with_library and self.observation.library is not None:
            return self.observation.library
        return self.observation.cube[:0]

    def __len__(self) -> int:
        return self.targets * (1 + len(self._other_channels)) + len(self._library)

    def own_part(self, values: Array) -> Array:
        """Its targets' view (output, target, n) of a contiguous (output, time, wavelength, n)."""
        return values[:, self.exposures, self.channel]

    @functools.cached_property
    def labels(self) -> FrameLabels:
        """What each frame is. Wavelengths are relative to the shortest."""
        channels = [self.channel, *self._other_channels]
        own_exposures = np.arange(self.exposures.start, self.exposures.stop)
        in_library = len(self._library)
        exposure = np.append(np.tile(own_exposures, len(channels)), np.full(in_library, LIBRARY))
        channel = np.append(np.repeat(channels, self.targets), np.full(in_library, self.channel))
        return FrameLabels(
            exposure, self.observation.angles[exposure], self.observation.stretch[channel]
        )

    def families(self) -> Index:
        """(frame,): equal for frames that are eligible as references together.

        With ADI that is all of them. Without it, each exposure is a family, and so is the library.
        """
        return self.labels.exposure if self.exposures_apart else np.zeros(len(self), np.intp)

    def read(self, pixels: Index) -> Array:
        """Every frame's values (frame, pixel) at flat pixel indices, as float32.

        They are on the GPU if the rescaler is, or without one if the cube is.
        """
        shape = (len(self), len(pixels))
        if self.rescaler:
            out = self.rescaler.empty(shape)
        else:
            out = numpy_for(self.observation.cube).empty(shape, np.float32)
        science = len(self) - len(self._library)
        _gather(self.observation.cube[self.exposures, self.channel], pixels, out[: self.targets])
        _gather(self._library[:, self.channel], pixels, out[science:])
        if self.rescaler is not None:
            self._read_rescaled(self.rescaler, pixels, out[self.targets : science])
        return out

    def _read_rescaled(self, rescaler: Rescaler, pixels: Index, out: Array) -> None:
        others = np.array(self._other_channels, np.intp)
        zooms = self.observation.stretch[others] / self.observation.stretch[self.channel]
        dx, dy = self.grid.offsets(pixels=pixels)
        by_channel = out.reshape(len(others), self.targets, len(pixels))
        rescaler.sample(others, self.exposures, zooms=zooms, dx=dx, dy=dy, out=by_channel)

    def masked(self, pixels: Index, masks: Masks) -> Mask:
        """(frame, pixel): under one of the masks, where it lies in that frame."""
        labels = self.labels
        grid = self.grid
        zooms = self.observation.stretch[self.channel] / labels.wavelength
        masked = masks.cover(*grid.offsets(pixels=pixels), grid, angles=labels.angle, zooms=zooms)
        masked[labels.in_library] = False
        return masked


def make_stacks(observation: Observation, modes: frozenset[str], context: Context) -> list[Stack]:
    """Stacks in which every science frame is a target once."""
    rescaler = (
        Rescaler(observation.cube, observation.grid.center, context) if "sdi" in modes else None
    )
    if "adi" in modes:
        together = observation.exposures
    else:
        frames = _FRAMES_TOGETHER
        if "rdi" in modes and observation.library is not None:
            frames = max(frames, len(observation.library))
        together = frames // observation.channels if rescaler else frames
    # Gaps are filled from a stack's own frames, so a short last stack would be treated worse.
    stacks = divide_up(observation.exposures, max(1, together))
    together = divide_up(observation.exposures, stacks)
    return [
        Stack(
            observation=observation,
            channel=channel,
            exposures=slice(own.stop - together, own.stop),
            borrowed=together - (own.stop - own.start),
            rescaler=rescaler,
            with_library="rdi" in modes,
            exposures_apart="adi" not in modes,
        )
        for channel in range(observation.channels)
        for own in pieces(observation.exposures, together)
    ]


def _gather(frames: Array, pixels: Index, out: Array) -> None:
    """Fill `out` (frame, pixel) from the flat `pixels` of `frames` (frame, y, x)."""
    if not len(frames):
        return
    width = frames.shape[2]
    if is_on_device(frames):
        out[...] = placed_with(frames[:, pixels // width, pixels % width], out)
        return
    if is_on_device(out):
        gathered = np.empty(out.shape, out.dtype)
        _gather(frames, pixels, gathered)
        out[...] = to_device(gathered)
        return
    for rows in frame_pieces(frames):
        some = frames[rows]
        if some.flags.c_contiguous and some.dtype == out.dtype:
            # "wrap" skips a buffer.
            some.reshape(len(some), -1).take(pixels, axis=1, out=out[rows], mode="wrap")
        else:
            out[rows] = some[:, pixels // width, pixels % width]
