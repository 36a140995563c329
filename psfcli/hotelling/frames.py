"""The frames that the Hotelling observer works on, on a square grid round the star.

A point of the sky takes a track through them, as the field rotates and the channels are rescaled.
"""

import functools
import hashlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from psfcli.arrays import Array, Index, Mask, equal_rows, pieces
from psfcli.backend.resampling import Splines
from psfcli.geometry.references import LIBRARY, FrameLabels
from psfcli.geometry.resample import zoom_matrix
from psfcli.geometry.sky import Grid
from psfcli.hotelling.planet import PlanetModel, Source
from psfcli.observation import Observation
from psfcli.runtime.context import Context
from psfcli.runtime.device import is_on_device, to_host
from psfcli.runtime.memory import PIECE_BYTES
from psfcli.runtime.parallel import pipeline, sent_whole, side_by_side, threads_for

_FRAMES_TOGETHER = 32  # in one task
_PIXELS_TOGETHER = 2**21  # but fewer if they are large
_TASK_BYTES = 4 * PIECE_BYTES  # to resample some frames
_PIXELS_ON_DEVICE = 5 * 2**20
_TRACK_STEP = 2  # pixels between the places that mark a track
_RINGS_OF_ROUNDING = 2  # between a position's radius and that of its nearest pixel, both rounded


@dataclass(frozen=True, eq=False, kw_only=True)
class GriddedFrames:
    """The science frames, time slowest, then the library's.

    values: float32 (frame, y, x). Frames of different channels or stars lose their mean level.
    known: (frame, y, x); where false, the values are stand-ins.
    has_data: (frame,), whether any pixel is known.
    exposure, channel: (frame,), with the exposure LIBRARY for the library's.
    unit: (frame,), what each was divided by, to bring it to order 1.
    zoom: (wavelength,). For SDI each channel is rescaled to the longest wavelength.
    """

    values: Array
    known: Mask
    has_data: Mask
    grid: Grid
    exposure: Index
    channel: Index
    unit: Array
    zoom: Array
    observation: Observation

    @property
    def science(self) -> int:
        """How many of the first frames are science frames."""
        return int(np.count_nonzero(self.exposure != LIBRARY))

    def on_device(self) -> "GriddedFrames":
        """With the values on the run's GPU, where their copies and residuals then are too."""
        return replace(self, values=sent_whole(self.values))

    @functools.cached_property
    def placed_known(self) -> Mask:
        """`known`, where the values are."""
        return sent_whole(self.known) if is_on_device(self.values) else self.known

    def labels(self, chosen: Index) -> FrameLabels:
        """What some of the frames are."""
        exposure = self.exposure[chosen]
        stretch = self.observation.stretch[self.channel[chosen]]
        return FrameLabels(exposure, self.observation.angles[exposure], stretch)

    @functools.cached_property
    def sky_to_grid(self) -> Array:
        """(science frame, 2, 3): the matrices from north-up offsets to pixels."""
        matrices = self.grid.sky_to_frame(self.observation.angles[self.exposure[: self.science]])
        matrices[:, :, :2] *= self.zoom[self.channel[: self.science], None, None]
        return matrices

    @functools.cached_property
    def gaps(self) -> Index:
        """(frame,): the first frame that has the same `known` pixels."""
        numbers: dict[bytes, int] = {}
        gaps = []
        for frame, known in enumerate(self.known):
            digest = hashlib.sha256(np.packbits(known).data).digest()
            gaps.append(numbers.setdefault(digest, frame))
        return np.array(gaps)

    def known_count(self, chosen: Index) -> Array:
        """(y, x): how many of the `chosen` frames have each pixel."""
        count = np.zeros(self.grid.shape, np.int32)
        for frame in chosen:
            count += self.known[frame]
        return count

    def batches(self, chosen: Index, *, for_host: bool = False) -> list[Index]:
        """Places in a list of frames, a few of one channel at a time."""
        together = min(_FRAMES_TOGETHER, _PIXELS_TOGETHER // math.prod(self.grid.shape))
        if is_on_device(self.values) and not for_host:
            together = _PIXELS_ON_DEVICE // math.prod(self.grid.shape)
        return [
            same_channel[some]
            for same_channel in equal_rows(self.channel[chosen])
            for some in pieces(len(same_channel), together)
        ]

    def with_sources(
        self, chosen: Index, added: Sequence[tuple[Sequence[Source], PlanetModel]], context: Context
    ) -> Array:
        """A copy (frame, y, x) of some frames, with sources `added` to those that are science."""
        values = context.workspace.busy((len(chosen), *self.grid.shape), like=self.values)

        def copy(batch: Index) -> None:
            with context.stage("injecting"):
                for place in [batch] if is_on_device(values) else batch:
                    values[place] = self.values[chosen[place]]
                science = batch[chosen[batch] < self.science]
                for sources, planet in added:
                    self.add_sources(values, science, sources, planet, numbers=chosen[science])

        side_by_side(copy, self.batches(chosen), size=0, most=threads_for(values))
        return values

    def add_sources(
        self,
        images: Array,
        rows: Index,
        sources: Sequence[Source],
        planet: PlanetModel,
        *,
        numbers: Index,
    ) -> None:
        """Add sources in place to some `rows` (n,) of `images`: the science frames `numbers`."""
        if not sources:
            return
        places = np.array([(source.dx, source.dy, 1) for source in sources])
        for alike in equal_rows(self.channel[numbers]):
            frames = numbers[alike]
            channel = self.channel[frames[0]]
            x, y = (self.sky_to_grid[frames] @ places.T).transpose(1, 2, 0)  # (source, frame)
            fluxes = np.empty(x.shape)
            for flux, source in zip(fluxes, sources):
                flux[:] = source.flux * planet.spectrum[channel]
                if source.variability is not None:
                    flux += source.variability[frames]
            planet.stamps[channel].add_to(
                images,
                np.tile(rows[alike], len(sources)),
                x=x.ravel(),
                y=y.ravel(),
                flux=(fluxes / self.unit[frames]).ravel(),
                zoom=self.zoom[channel],
            )

    def near_tracks(self, points: Array, *, reach: float) -> Mask:
        """(y, x): the pixels within `reach` of the tracks of north-up offsets (2, n)."""
        size = self.grid.shape[0]
        # A few points of a large set, and a few frames of a long sequence, mark the same pixels.
        coarse = np.unique(np.round(points / _TRACK_STEP), axis=1) * _TRACK_STEP
        farthest = np.hypot(*points).max(initial=0) + _TRACK_STEP
        steps = np.round(self.sky_to_grid[:, :, :2].reshape(-1, 4) * farthest / _TRACK_STEP)
        _, distinct = np.unique(steps, axis=0, return_index=True)
        off_track = np.ones((size, size), bool)
        for matrix in self.sky_to_grid[distinct]:
            x, y = np.round(matrix[:, :2] @ coarse + matrix[:, 2:]).astype(int).clip(0, size - 1)
            off_track[y, x] = False
        return np.asarray(ndimage.distance_transform_edt(off_track) < reach + _TRACK_STEP)

    def coverage(self, points: Array, groups: Sequence[tuple[Index, Mask]]) -> Array:
        """(n,): the share of the science frames that have data at north-up offsets (2, n).

        `groups` are of science frames, each with the pixels (y, x) that count in them.
        """
        radii = np.hypot(*points)
        points = np.vstack([points, np.ones(len(radii))])
        # A border of missing pixels takes the positions that fall off the grid.
        rings = np.round(np.pad(self.grid.radii(), 1, mode="edge")).astype(int)
        missed = np.zeros(len(radii))
        with_data = 0
        for science, usable in groups:
            for alike in equal_rows(np.column_stack([self.gaps, self.channel])[science]):
                first = science[alike[0]]
                known = np.pad(self.known[first] & usable, 1)
                if not known.any():
                    continue
                with_data += len(alike)
                # Only positions near the radius of a gap need a look.
                gappy = np.bincount(rings[~known], minlength=rings.max() + 1) > 0
                gappy = ndimage.binary_dilation(gappy, iterations=_RINGS_OF_ROUNDING)
                own_rings = (radii * self.zoom[self.channel[first]]).astype(int)
                near = np.flatnonzero(gappy.take(own_rings, mode="clip"))
                near_points = points[:, near]
                in_gaps = np.zeros(len(near))
                for matrix in self.sky_to_grid[science[alike]]:
                    x, y = (np.round(matrix @ near_points).astype(int) + 1).clip(0, len(known) - 1)
                    in_gaps += ~known[y, x]
                missed[near] += in_gaps
        return (with_data - missed) / max(with_data, 1)

    def derotated_sum(self, science: Array, points: Array, context: Context) -> Array:
        """(n,): science frames (frame, y, x) in the detector's units, at north-up offsets (2, n).

        Missing pixels add nothing.
        """

        def add_up(batch: Index) -> Array:
            with context.stage("derotating"):
                splines = Splines(to_host(science[batch]) * self.known[batch])
                values = splines.sample(points[0], points[1], self.sky_to_grid[batch])
                values[np.isnan(values)] = 0
                return self.unit[batch].astype(np.float32) @ values

        total = np.zeros(points.shape[1])
        pipeline(self.batches(np.arange(self.science), for_host=True), add_up, total.__iadd__)
        return total

    def on_detector(self, science: Array, region: Mask, context: Context) -> Array:
        """Science frames (frame, y, x) as a cube like the observation's, NaN off the `region`."""
        grid = self.observation.grid
        cube = context.workspace.empty(self.observation.cube.shape)
        dx, dy = grid.offsets(pixels=np.flatnonzero(region))

        def resample(batch: Index) -> None:
            with context.stage("resampling"):
                channel = self.channel[batch[0]]
                splines = Splines(np.where(self.known[batch], to_host(science[batch]), np.nan))
                values = splines.sample(dx, dy, zoom_matrix(self.zoom[channel], self.grid.center))
                values *= self.unit[batch, None]
                cube[self.exposure[batch], channel] = grid.as_images(
                    values, region, dtype=np.float32
                )

        side_by_side(
            resample, self.batches(np.arange(len(science)), for_host=True), size=_TASK_BYTES
        )
        return cube
