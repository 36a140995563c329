"""A product's reduction, repeated on only the part of the field that a companion lies in.

A fit takes hundreds of these. So the frames are filtered once, and sources are drawn with a PSF
that has been filtered too.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage

from psfcli.arrays import Array, finite_mean, ratio
from psfcli.fitting.maps import Convolution, FilteredMaps, Reducer
from psfcli.fitting.sources import Optics, PointSource
from psfcli.geometry.resample import Derotator
from psfcli.hotelling.observer import MatchedFilter
from psfcli.hotelling.planet import Source
from psfcli.hotelling.search import SearchPlan, make_observer
from psfcli.injection.planets import add_point_sources
from psfcli.injection.trials import frames_within, kept_for_trials, reduce_with
from psfcli.observation import Observation
from psfcli.runtime.context import Context
from psfcli.runtime.memory import row_pieces
from psfcli.settings.shared import ReductionSettings
from psfcli.subtraction.combine import combine
from psfcli.subtraction.reduction import Reduction

_COPIES = 5  # of its frames, that a fit holds at its peak

_ANNULI_REACH = 1.7  # FWHM to each side of a ring, within which annuli are reduced
_SCATTER_BLUR = 1.0  # σ, in FWHM
_HOLLOW = 0.8  # of that; the difference of two such blurs, of equal height, is a ring

_PATCHES_REACH = 1.5  # FWHM to each side of a ring, within which the maps are made
_SURROUND = 4  # FWHM past the farthest ring; frames are left out beyond, for speed


def make_reducer(
    observation: Observation,
    method: ReductionSettings | SearchPlan,
    optics: Optics,
    context: Context,
    *,
    farthest: float,
) -> Reducer:
    """For filtered frames, and a search's plan or resolved settings that make one image.

    No ring that is asked for may lie beyond `farthest`.
    """
    if isinstance(method, SearchPlan):
        return _HotellingReducer(observation, method, optics, context, farthest=farthest)
    return _SubtractionReducer(observation, method, optics, context, farthest=farthest)


class _SubtractionReducer:
    """Reduces only the annuli near the rings."""

    links_opposites = False

    def __init__(
        self,
        observation: Observation,
        settings: ReductionSettings,
        optics: Optics,
        context: Context,
        *,
        farthest: float,
    ) -> None:
        self._whole = observation
        self._settings = dataclasses.replace(settings, highpass=None)
        self._optics = optics
        self._context = context
        self._reach = _ANNULI_REACH * optics.fwhm
        cropped = frames_within(observation, self._settings, farthest + self._reach)
        self._cropped = kept_for_trials(cropped, self._settings, context)
        self.trial_bytes = _COPIES * self._cropped.cube.nbytes
        self._filter = _matched_filter(optics, self._cropped.grid.shape)

    def maps(
        self, sources: Sequence[PointSource], separations: Sequence[float], *, scatter: bool = False
    ) -> FilteredMaps:
        """As a Reducer's."""
        return self._maps(self._cropped, sources, separations=separations, scatter=scatter)

    def maps_on_top_of(
        self, sources: Sequence[PointSource], separations: Sequence[float]
    ) -> Callable[[Sequence[PointSource]], FilteredMaps]:
        """As a Reducer's. Drawing sources is a third of the work, so these are drawn once."""
        frames = add_point_sources(self._cropped, sources, self._context)
        return functools.partial(self._maps, frames, separations=separations, scatter=False)

    def _maps(
        self,
        frames: Observation,
        sources: Sequence[PointSource],
        *,
        separations: Sequence[float],
        scatter: bool,
    ) -> FilteredMaps:
        bands = [(each - self._reach, each + self._reach) for each in separations]
        reduction = reduce_with(frames, sources, self._settings, self._context, bands=bands)
        grid = self._cropped.grid
        images = reduction.image if reduction.channels is None else reduction.channels
        with self._context.stage("filtering"):
            values = self._filter.of(images.reshape(-1, *grid.shape))
        return FilteredMaps(values, grid, scatter=self._scatter(reduction) if scatter else None)

    def image(self, sources: Sequence[PointSource]) -> Array:
        """As a Reducer's."""
        reduction = reduce_with(self._whole, sources, self._settings, self._context)
        return reduction.image.reshape(self._whole.grid.shape)

    def _scatter(self, reduction: Reduction) -> Array:
        """(y, x): the RMS of the north-up residuals near each place."""
        residuals = reduction.in_zones
        images = reduction.image if reduction.channels is None else reduction.channels
        steady = images.reshape(len(self._optics.widths), -1)[:, residuals.pixels] ** 2
        for rows in row_pieces(residuals.values[0]):
            residuals.values[0, rows] **= 2
        ((power,), _) = combine(
            residuals.values,
            Derotator(reduction.grid, residuals.pixels),
            reduction.angles,
            self._context,
            how="mean",
            annulus_sizes=np.array([len(residuals.pixels)]),
        )
        usual = finite_mean(power, axis=1)[:, None]

        def nearby(values: Array, *, hollow: bool) -> Array:
            values = finite_mean(ratio(values, usual), axis=0)
            pair = np.zeros((2, *reduction.grid.shape))
            pair.reshape(2, -1)[:, residuals.pixels] = np.nan_to_num(values), np.isfinite(values)
            blur = _SCATTER_BLUR * self._optics.fwhm
            sums = ndimage.gaussian_filter(pair, blur, axes=(1, 2))
            if hollow:
                sums -= _HOLLOW**2 * ndimage.gaussian_filter(pair, _HOLLOW * blur, axes=(1, 2))
            return ratio(*sums).clip(0)

        # What all the frames share at a place is the very error in question, so it has no say.
        return np.sqrt(nearby(power - steady, hollow=False) + nearby(steady, hollow=True))


def _matched_filter(optics: Optics, shape: tuple[int, int]) -> Convolution:
    """Each channel's, for images of one `shape`. The PSF itself gives 1."""
    kernels = []
    for stamp, fwhm in zip(optics.stamps, optics.widths):
        matched = MatchedFilter(stamp, flux=1, fwhm=fwhm, zoom=1)
        kernels.append(matched.kernel / matched.peak(np.zeros(1), np.zeros(1)))
    side = max(len(kernel) for kernel in kernels)
    padded = np.array([np.pad(kernel, (side - len(kernel)) // 2) for kernel in kernels])
    return Convolution(padded[:, ::-1, ::-1], shape)


class _HotellingReducer:
    """Whitens only the patches that the rings pass through."""

    links_opposites = True  # a patch takes in its mirror image

    def __init__(
        self,
        observation: Observation,
        plan: SearchPlan,
        optics: Optics,
        context: Context,
        *,
        farthest: float,
    ) -> None:
        assert plan.settings.outer
        flat = np.ones(observation.channels)
        planet = dataclasses.replace(plan.planet, stamps=optics.stamps, spectrum=flat)
        self._plan = dataclasses.replace(plan, planet=planet)
        self._observation = observation
        self._context = context
        self._reach = _PATCHES_REACH * optics.fwhm
        outer = min(plan.settings.outer, farthest + _SURROUND * optics.fwhm)
        nearer = dataclasses.replace(
            self._plan, settings=dataclasses.replace(plan.settings, outer=outer)
        )
        self._observer, self._region = make_observer(observation, nearer, context)
        self.trial_bytes = _COPIES * self._observer.frames.values.nbytes
        self._radii = observation.grid.radii()[self._region]

    def maps(
        self, sources: Sequence[PointSource], separations: Sequence[float], *, scatter: bool = False
    ) -> FilteredMaps:
        """As a Reducer's."""
        near = np.abs(self._radii - np.array(separations)[:, None]).min(axis=0) < self._reach
        signal, weight = self._observer.by_channel(_on_grid(sources), at=near)
        grid = self._observation.grid
        values = np.full((len(signal), *grid.shape), np.nan, np.float32)
        values[:, self._region] = ratio(signal, weight)
        noise = np.full(grid.shape, np.nan)
        noise[self._region] = ratio(np.ones(1), np.sqrt(weight.sum(axis=0)))
        return FilteredMaps(values, grid, scatter=noise)

    def maps_on_top_of(
        self, sources: Sequence[PointSource], separations: Sequence[float]
    ) -> Callable[[Sequence[PointSource]], FilteredMaps]:
        """As a Reducer's."""
        return lambda more: self.maps([*sources, *more], separations)

    def image(self, sources: Sequence[PointSource]) -> Array:
        """As a Reducer's."""
        observer, region = make_observer(self._observation, self._plan, self._context)
        residuals = observer.measure(_on_grid(sources), in_full=True).residuals
        assert residuals is not None
        image = np.full(region.shape, np.nan, np.float32)
        image[region] = observer.north_up(residuals)
        return image


def _on_grid(sources: Sequence[PointSource]) -> list[Source]:
    """All their flux is variability, which has a value for each frame."""
    return [Source(each.place.real, each.place.imag, 0, each.fluxes.ravel()) for each in sources]
