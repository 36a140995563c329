"""A rough FWHM from the frames themselves, for want of a PSF."""

import numpy as np

from psfcli.arrays import Array
from psfcli.backend.kriging import fill_isolated
from psfcli.backend.sharpness import roughness, sharp_pixels
from psfcli.geometry.filters import FWHM_PER_SIGMA
from psfcli.geometry.sampling import cut_around
from psfcli.observation import live_frames
from psfcli.preparation.bad_pixels import local_noise
from psfcli.preparation.centring import fit_peak
from psfcli.preparation.cleaning import hot_clusters
from psfcli.preparation.frames import peak_exponent
from psfcli.preparation.starlight import Halo, box_mean, find_halos, typical_frame
from psfcli.settings.shared import FALLBACK_FWHM

_GROSS_SIGMA = 5
_SHARPEST_FWHM = 2  # pixels; what may be a source while the FWHM is unknown
_TRIAL_WIDTHS = (4, 2, 8, 16)  # pixels

_SPECKLE_REACH = 50  # pixels
_SPECKLE_HALO = 21  # pixels across
_PSF_OVER_SPECKLE = 1.2  # speckles interfere, which makes them finer than the PSF
_WIDTHS = (1.7, 12)  # pixels, between which a measured FWHM is believed


def rough_fwhm(frames: Array) -> float | None:
    """From the star in frames (frame, y, x) that are yet to be cleaned; None if unclear."""
    if not live_frames(frames).any():
        return None
    frame = np.ldexp(typical_frame(frames, FALLBACK_FWHM), -peak_exponent(frames))
    noise = local_noise(np.abs(roughness(frame)))
    frame[sharp_pixels(frame, noise, sigma=_GROSS_SIGMA, fwhm=_SHARPEST_FWHM)] = np.nan
    frame[hot_clusters(frame, noise, sigma=_GROSS_SIGMA, fwhm=_SHARPEST_FWHM)] = np.nan
    fill_isolated(frame, np.isnan(frame), fwhm=FALLBACK_FWHM)
    halos = find_halos(frame, FALLBACK_FWHM)
    if not halos:
        return None
    return _peak_width(frame, halos[0]) or _speckle_width(frame, halos[0])


def _peak_width(image: Array, halo: Halo) -> float | None:
    """The FWHM of the star, if it is neither occulted nor saturated."""
    peaks = (fit_peak(image, halo, fwhm=trial) for trial in _TRIAL_WIDTHS)
    return next((round(peak.fwhm, 1) for peak in peaks if peak.is_sure), None)


def _speckle_width(image: Array, halo: Halo) -> float | None:
    """The FWHM of the speckles round the star, good to about a quarter; None if it is implausible.

    Noise is alike at no distance but zero, so the correlations at one and two pixels tell.
    """
    part = cut_around(image, *halo, half=_SPECKLE_REACH)
    light = np.sqrt((part - np.nanmin(part)).clip(0))
    detail = np.nan_to_num(light - box_mean(light, _SPECKLE_HALO)).astype(np.float64)

    def change(lag: int) -> float:
        """The mean squared second difference, to which a smooth halo adds little."""
        steps = [
            each[2 * lag :] - 2 * each[lag:-lag] + each[: -2 * lag] for each in (detail, detail.T)
        ]
        return float(np.mean([np.mean(step**2) for step in steps]))

    one, two, three = change(1), change(2), change(3)
    if not three > two > one:
        return None
    widths = np.linspace(*_WIDTHS)
    alike = np.exp(-((np.arange(7)[:, None] * FWHM_PER_SIGMA / widths) ** 2) / 4)
    expected = [alike[2 * lag] - 4 * alike[lag] for lag in (1, 2, 3)]
    growth = (expected[2] - expected[1]) / (expected[1] - expected[0])
    width = np.interp((three - two) / (two - one), growth, widths, left=np.nan, right=np.nan)
    return None if np.isnan(width) else round(_PSF_OVER_SPECKLE * float(width), 1)
