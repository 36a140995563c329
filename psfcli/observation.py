"""A sequence in memory, ready to reduce."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from psfcli.arrays import Array
from psfcli.errors import InputError
from psfcli.geometry.sky import Field


@dataclass(frozen=True, eq=False)
class Observation:
    """Frames that share one star position. Build it with `psfcli.load` or `from_arrays`.

    `cube` is float32 (time, wavelength, y, x), with NaN for missing pixels; so is `library`, the
    RDI references. `wavelengths` are in micrometres, and `fwhm` is in pixels at the shortest.
    `warnings` says what reading assumed, shifted or set aside.
    """

    cube: Array
    angles: Array
    field: Field
    wavelengths: Array | None = None
    library: Array | None = None
    fwhm: float | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def from_arrays(
        cls,
        cube: ArrayLike,
        angles: ArrayLike,
        *,
        center: tuple[float, float] | None = None,
        wavelengths: ArrayLike | None = None,
        library: ArrayLike | None = None,
        fwhm: float | None = None,
        mirrored: bool = False,
    ) -> "Observation":
        """From a cube (time, y, x) or (time, wavelength, y, x), which is copied.

        Infinite pixels become NaN. `center` is (x, y), by default (nx // 2, ny // 2).
        """
        frames = _as_cube(cube, "cube")
        count, channels, ny, nx = frames.shape
        turns = np.array(angles, np.float64).ravel()
        if turns.shape != (count,) or not np.isfinite(turns).all():
            raise InputError(
                f"expected {count} finite angles, one a frame, got {turns.size} values"
            )
        waves = None if wavelengths is None else np.array(wavelengths, np.float64).ravel()
        if channels > 1 if waves is None else len(set(waves[waves > 0])) != channels:
            raise InputError(f"expected {channels} different positive wavelengths, got {waves}")
        references = None if library is None else _as_cube(library, "library")
        if references is not None and references.shape[1:] != frames.shape[1:]:
            raise InputError(
                f"expected library frames of shape {frames.shape[1:]}, got {references.shape[1:]}"
            )
        x, y = (nx // 2, ny // 2) if center is None else center
        field = Field((ny, nx), (float(x), float(y)), mirrored)
        return cls(frames, turns, field, waves, references, fwhm)

    @property
    def exposures(self) -> int:
        return self.cube.shape[0]

    @property
    def channels(self) -> int:
        return self.cube.shape[1]

    @property
    def stretch(self) -> Array:
        """Each channel's wavelength over the shortest."""
        return np.ones(1) if self.wavelengths is None else self.wavelengths / self.wavelengths.min()


def _as_cube(values: ArrayLike, name: str) -> Array:
    cube = np.array(values, np.float32, order="C")
    if cube.ndim not in (3, 4) or not cube.size:
        raise InputError(f"expected a {name} (time, [wavelength,] y, x), got shape {cube.shape}")
    cube[np.isinf(cube)] = np.nan
    return cube if cube.ndim == 4 else cube[:, None]
