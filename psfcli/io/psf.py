"""Images of the unocculted star."""

from pathlib import Path

import numpy as np

from psfcli.arrays import Array, finite_mean
from psfcli.errors import InputError
from psfcli.geometry.resample import recentred
from psfcli.geometry.stamps import fit_gaussian
from psfcli.io.fitsfile import FitsFile
from psfcli.io.quantities import Fact

_MOST_BYTES = 2 * 10**9


def read_psf(path: Path, channels: int) -> Fact[Array]:
    """One image (channel, y, x) for each channel, with its flux as given.

    Exposures are averaged.
    """
    file = FitsFile(path)
    hdu = file.named("PSF") or next((hdu for hdu in file.hdus if hdu.holds_frames), None)
    if hdu is None or not hdu.holds_frames or len(hdu.lengths) > 4:
        raise file.fault("holds no image. Give --psf an image of the unocculted star")
    images = file.array(hdu, _MOST_BYTES).reshape(hdu.lengths)
    leading, warnings = images.shape[:-2], []
    if channels > 1 and leading:
        if channels not in leading:
            raise file.fault(
                f"has shape {hdu.shape}, for {channels} channels. Give --psf one image, or one "
                "a channel"
            )
        images = np.moveaxis(images, leading.index(channels), 0)
    else:
        images = images[None]
    images = images.reshape(len(images), -1, *images.shape[-2:])
    if images.shape[1] > 1:
        warnings.append(f"the {images.shape[1]} exposures in {path.name} were aligned and averaged")
        images = np.array([_aligned(exposures) for exposures in images])
    images = finite_mean(images, axis=1)
    if missing := np.count_nonzero(np.isnan(images)):
        warnings.append(f"{missing} missing pixels of {path.name} were taken as zero")
    images = np.nan_to_num(images)
    if (images.max(axis=(1, 2)) <= np.median(images, axis=(1, 2)).clip(0)).any():
        raise file.fault("shows no star. Give --psf an image with a positive peak")
    border = np.concatenate([images[:, [0, -1]], images[:, :, [0, -1]].swapaxes(1, 2)], axis=2)
    if (level := np.abs(np.median(border, axis=(1, 2)) / images.max(axis=(1, 2))).max()) > 0.03:
        warnings.append(
            f"the edge of {path.name} is at {level:.0%} of its peak; a background would bias "
            "the FWHM and fluxes"
        )
    return Fact(np.broadcast_to(images, (channels, *images.shape[1:])), path.name, tuple(warnings))


def _aligned(exposures: Array) -> Array:
    """Shifted onto their median peak. Beyond its own edge, each counts as missing."""
    filled = np.nan_to_num(exposures)
    if not (filled.max(axis=(1, 2)) > 0).all():
        raise InputError("an exposure of the --psf shows no star. Leave it out")
    peaks = np.array([(peak.x, peak.y) for peak in map(fit_gaussian, filled)])
    x, y = np.median(peaks, axis=0)
    return np.concatenate(
        [recentred(e[None], (px, py), (x, y), e.shape) for e, (px, py) in zip(exposures, peaks)]
    )
