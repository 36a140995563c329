"""Images of the unocculted star."""

from pathlib import Path

import numpy as np

from psfcli.arrays import Array, finite_mean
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
        warnings.append(f"the {images.shape[1]} exposures in {path.name} were averaged")
    images = finite_mean(images, axis=1)
    if missing := np.count_nonzero(np.isnan(images)):
        warnings.append(f"{missing} missing pixels of {path.name} were taken as zero")
    images = np.nan_to_num(images)
    if (images.max(axis=(1, 2)) <= np.median(images, axis=(1, 2)).clip(0)).any():
        raise file.fault("shows no star. Give --psf an image with a positive peak")
    return Fact(np.broadcast_to(images, (channels, *images.shape[1:])), path.name, tuple(warnings))
