"""From the fits of a companion's copies to its own errors from noise."""

from dataclasses import dataclass

import numpy as np

from psfcli.arrays import Array, Mask
from psfcli.measurement.companions import Companion
from psfcli.measurement.maps import Maps
from psfcli.measurement.planting import Copies
from psfcli.measurement.spectra import channel_covariance
from psfcli.measurement.unevenness import noisier_by_neighbours, noisier_by_scatter

FEWEST_COPIES = 4

_INDEPENDENT = 0.8  # FWHM, from which two places have different noise
_LEAST_FREEDOM = 3  # for Student's distribution to have a variance
_POOR = 3  # times the copies' mean misfit
_BEYOND_COPIES = 1.5  # and times their largest
_HIDDEN_IN_FLUX = 5  # a PSF of the wrong width changes a flux so much more than the fit shows
# No PSF is centred, in FWHM, or drawn between pixels better than this.
_PSF_PLACE = 0.002
_PSF_FLUX = 0.001
_PRIOR_COPIES = 5  # with no correlation, that steady the one which is measured


@dataclass(frozen=True, eq=False, kw_only=True)
class Errors:
    """1σ, from noise, extended light and any poor fit. Those of a place that was held are NaN.

    separation, angle: in pixels and degrees, with their `correlation`.
    flux: of the mean over the channels; `covariance` (wavelength, wavelength) is the spectrum's.
    noise: that error of the flux, before any poor fit widened it.
    chi2: what the fit leaves, over what those of the copies do.
    freedom: how many independent copies they rest on.
    """

    separation: float
    angle: float
    correlation: float
    flux: float
    noise: float
    covariance: Array
    chi2: float
    is_poor: bool
    freedom: float


def errors_of(
    companion: Companion,
    copies: Copies,
    clean: Maps,
    *,
    measured: Mask,
    movable: bool,
    misfit: float,
    extended: float,
    fwhm: float,
) -> Errors:
    """Only the `measured` channels (wavelength,) count. `misfit` is as that of the copies.

    `extended` is the height of any extended light under the companion, over its ring's noise.
    """
    count = len(copies.places)
    covariance = np.full((len(measured), len(measured)), np.nan)
    if count < FEWEST_COPIES:
        return Errors(
            separation=np.nan,
            angle=np.nan,
            correlation=np.nan,
            flux=np.nan,
            noise=np.nan,
            covariance=covariance,
            chi2=np.nan,
            is_poor=False,
            freedom=0,
        )
    independent = np.abs(copies.places - copies.places[:, None]) > _INDEPENDENT * fwhm
    spacing = np.sort(np.abs(copies.places - copies.places[:, None]), axis=1)[:, 1].min()
    freedom = max(count * min(spacing / (_INDEPENDENT * fwhm), 1), _LEAST_FREEDOM)

    noisier = noisier_by_scatter(companion, copies, clean)
    misfits = copies.misfit * noisier**2
    chi2 = float(misfit / misfits.mean()) if misfits.any() else np.nan
    excess = 0.0
    if misfits.any():
        allowed = max(_POOR, _BEYOND_COPIES * misfits.max() / misfits.mean())
        excess = float(np.fmax(chi2 - allowed, 0))
    # The others are widened for their own reasons, and a spectrum's features do not follow this.
    if not excess and not extended and len(measured) == 1:
        misses = np.array([copies.spectrum[:, 0], copies.separation, copies.angle]) * noisier
        noisier *= noisier_by_neighbours(companion.place, copies.places, misses, fwhm=fwhm)
    # A flux errs by the height of extended light, but a place by its slope, which can be steep.
    added = extended / np.median(noisier)
    # Such light is itself a misfit, so only the larger of the two counts.
    of_place = np.sqrt(1 + max(excess, extended**2))
    of_flux = np.sqrt(1 + max(excess * (_HIDDEN_IN_FLUX if movable else 1) ** 2, added**2))
    factors = noisier * of_place

    # An error that rests on few samples is too small more often than it is too large.
    widened = factors * np.sqrt(freedom / (freedom - 2))
    place = np.array([copies.separation, copies.angle]) * widened
    least = _PSF_PLACE * fwhm * np.array([1, np.degrees(1 / companion.separation)])
    (of_separation, of_both), (_, of_angle) = place @ place.T / count + np.diag(least**2)
    spectra = copies.spectrum[:, measured] * of_flux / of_place
    flux = float(np.sqrt(np.mean((spectra.mean(axis=1) * widened) ** 2)))
    noise = float(flux / of_flux * np.hypot(1, added))
    covariance[np.ix_(measured, measured)] = flux**2
    if measured.sum() > 1:
        matrix = channel_covariance(spectra * factors[:, None], independent)
        covariance[np.ix_(measured, measured)] = matrix
    least = _PSF_FLUX * companion.spectrum
    covariance += np.diag(least**2)
    flux = float(np.hypot(flux, least[measured].mean()))
    if not movable:
        of_separation = of_angle = np.nan
    correlation = of_both / np.sqrt(of_separation * of_angle) * freedom / (freedom + _PRIOR_COPIES)
    return Errors(
        separation=float(np.sqrt(of_separation)),
        angle=float(np.sqrt(of_angle)),
        correlation=float(correlation),
        flux=flux,
        noise=noise,
        covariance=covariance,
        chi2=chi2,
        is_poor=excess > 0,
        freedom=float(freedom),
    )
