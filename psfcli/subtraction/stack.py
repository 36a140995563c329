"""The frames that are solved together: some targets, and all that may be their references."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from psfcli.arrays import Array, Index, Mask, pieces
from psfcli.geometry.references import LIBRARY, Rows
from psfcli.geometry.resample import Splines, spline_shape, zoom_matrix
from psfcli.observation import Observation
from psfcli.runtime.context import Context
from psfcli.runtime.memory import release, row_pieces, walk

_FRAMES_TOGETHER = 256  # without ADI exposures are independent, and are grouped to about this


@dataclass(frozen=True, eq=False)
class Stack:
    """Some exposures at one channel (the targets), then their other channels, then the library.

    Other channels are magnified about the star by the ratio of wavelengths, which lines up the
    speckles. Targets are never resampled, so a planet's flux is untouched. References keep their
    surface brightness; the fit absorbs any factor.
    """

    observation: Observation
    channel: int
    exposures: slice
    splines: Splines | None
    with_library: bool

    @property
    def key(self) -> tuple[int | bool, ...]:
        """Equal for stacks of one observation that hold the same frames."""
        span = self.exposures.start, self.exposures.stop
        return self.channel, *span, self.splines is None, self.with_library

    @property
    def targets(self) -> int:
        return self.exposures.stop - self.exposures.start

    @property
    def _channels(self) -> list[int]:
        others = range(self.observation.channels if self.splines else 0)
        return [self.channel, *(other for other in others if other != self.channel)]

    @property
    def _library(self) -> Array:
        library = self.observation.library
        return self.observation.cube[:0] if library is None or not self.with_library else library

    def __len__(self) -> int:
        return self.targets * len(self._channels) + len(self._library)

    def rows(self) -> Rows:
        exposure = np.tile(
            np.arange(self.exposures.start, self.exposures.stop), len(self._channels)
        )
        channel = np.repeat(self._channels, self.targets)
        extra = len(self._library)
        exposure = np.append(exposure, np.full(extra, LIBRARY))
        channel = np.append(channel, np.full(extra, self.channel))
        return Rows(exposure, self.observation.angles[exposure], self.observation.stretch[channel])

    def read(self, pixels: Index) -> Array:
        """Every frame's values (frame, pixel), as float32."""
        observation, count = self.observation, self.targets
        out = np.empty((len(self), len(pixels)), np.float32)
        _gather(observation.cube[self.exposures, self.channel], pixels, out[:count])
        _gather(self._library[:, self.channel], pixels, out[len(self) - len(self._library) :])
        if self.splines is not None:
            x, y = observation.field.offsets(pixels)
            stretch, channels = observation.stretch, observation.channels
            for place, other in enumerate(self._channels[1:], 1):
                matrix = zoom_matrix(
                    stretch[other] / stretch[self.channel], observation.field.center
                )
                planes = range(other, observation.exposures * channels, channels)[self.exposures]
                for rows in walk(observation.cube[self.exposures, other], self.splines.storage):
                    self.splines.sample(x, y, matrix, planes[rows], out[place * count :][rows])
        return out

    def covered(self, pixels: Index, sources: tuple[tuple[float, float, float], ...]) -> Mask:
        """(frame, pixel): within a source (separation, position angle, radius) in that frame."""
        rows, field = self.rows(), self.observation.field
        dx, dy = field.offsets(pixels)
        scale = (self.observation.stretch[self.channel] / rows.wavelength)[:, None]
        covered = np.zeros((len(self), len(pixels)), bool)
        for separation, position_angle, radius in sources:
            x, y = ((field.track(separation, position_angle, rows.angle) - field.center) * scale).T
            covered |= (dx - x[:, None]) ** 2 + (dy - y[:, None]) ** 2 <= (radius * scale) ** 2
        return covered & (rows.exposure != LIBRARY)[:, None]


def _gather(frames: Array, pixels: Index, out: Array) -> None:
    for rows in walk(frames):
        flat = frames[rows].reshape(rows.stop - rows.start, -1)
        if flat.flags.c_contiguous:
            flat.take(pixels, axis=1, out=out[rows], mode="wrap")
        else:  # `take` would copy the whole strided block first
            out[rows] = flat[:, pixels]


def make_stacks(
    observation: Observation, modes: frozenset[str], context: Context
) -> Iterator[Stack]:
    splines = cube_splines(observation.cube, context) if "sdi" in modes else None
    together = observation.exposures
    if "adi" not in modes:
        library = len(observation.library) if observation.library is not None else 0
        frames = max(_FRAMES_TOGETHER, library if "rdi" in modes else 0)
        together = frames // (observation.channels if splines else 1)
    for channel in range(observation.channels):
        for exposures in pieces(observation.exposures, together):
            yield Stack(observation, channel, exposures, splines, "rdi" in modes)


def cube_splines(cube: Array, context: Context) -> Splines:
    """Splines through every plane of a cube (time, wavelength, y, x), within the memory budget."""
    planes = cube.reshape(-1, *cube.shape[-2:])
    splines = Splines(
        planes, context.workspace.empty((len(planes), *spline_shape(*cube.shape[-2:])))
    )

    def fit(rows: slice) -> None:
        with context.stage("rescaling"):
            splines.fit(rows)
            release(planes, splines.storage)

    context.pool.map(fit, row_pieces(planes))
    return splines
