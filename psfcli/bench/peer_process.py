"""One peer's reduction of the files in the working folder, as its users would script it.

It takes the peer's name, and psfcli's settings as JSON with `center` and `workers` added. It prints
the seconds spent keeping residuals for the comparison, which are not the peer's to pay.
"""

import ctypes
import importlib
import json
import sys
import time
from typing import Any

import numpy as np
from astropy.io import fits

from psfcli.arrays import Array, finite_mean
from psfcli.settings.shared import FALLBACK_FWHM


def with_pyklip(
    cube: Array, angles: Array, wavelengths: Array, task: dict[str, Any]
) -> tuple[Array, Array]:
    """Images (count, y, x) and residuals (count, frame, y, x) of a 4-D cube.

    Without `components` it keeps them all, which is LOCI's plain least squares. It works in
    float32, as it does by default, unless the task asks for `float64`.
    """
    from pyklip.parallelized import klip_parallelized, rotate_imgs

    exposures, channels, ny, nx = cube.shape
    frames = exposures * channels
    counts = np.array(task.get("components", [frames]))
    frame_angles = np.repeat(angles, channels)
    centers = np.tile(np.array(task["center"], float), (frames, 1))
    residuals, *_ = klip_parallelized(
        imgs=cube.reshape(frames, ny, nx),
        centers=centers,
        parangs=frame_angles,
        wvs=np.tile(wavelengths, exposures),
        filenums=np.arange(frames) // channels,
        IWA=task["inner"],
        OWA=task["outer"],
        mode=task["mode"].upper(),
        annuli=task["annuli"],
        subsections=task["sectors"],
        movement=task["movement"],
        numbasis=counts,
        maxnumbasis=frames if task["max_refs"] == "all" else task["max_refs"],
        aligned_center=list(task["center"]),
        corr_smooth=0,
        dtype=ctypes.c_double if task.get("float64") else ctypes.c_float,
        numthreads=task["workers"],
        verbose=False,
    )
    north_up = rotate_imgs(
        residuals.reshape(-1, ny, nx),
        np.tile(frame_angles, len(counts)),
        np.tile(centers, (len(counts), 1)),
        numthreads=task["workers"],
    )
    return finite_mean(north_up.reshape(len(counts), frames, ny, nx), axis=1), residuals


def with_vip(cube: Array, angles: Array, task: dict[str, Any]) -> Array:
    """The image (y, x) of VIP's LOCI, which fits other zones and references than psfcli's."""
    from vip_hci.psfsub import xloci

    fwhm = task["fwhm"] or FALLBACK_FWHM
    return xloci(
        np.nan_to_num(cube[:, 0]),
        angles,
        fwhm=fwhm,
        radius_int=round(task["inner"]),
        asize=int((task["outer"] - task["inner"]) // task["annuli"]),
        n_segments=task["sectors"],
        delta_rot=task["movement"] / fwhm,
        collapse="mean",
        imlib="skimage",
        interpolation="bicubic",
        nproc=task["workers"],
        verbose=False,
    )


def prepared_by_vip(cube: Array, task: dict[str, Any]) -> Array:
    """Frames (time, y, x) after VIP's cleaning of isolated pixels and its registration."""
    from vip_hci.preproc import cube_fix_badpix_isolated, cube_recenter_dft_upsampling

    workers = task["workers"]
    cleaned = cube_fix_badpix_isolated(
        cube, sigma_clip=5, frame_by_frame=True, nproc=workers, verbose=False
    )
    return cube_recenter_dft_upsampling(
        cleaned, fwhm=task["fwhm"], subi_size=None, nproc=workers, verbose=False, plot=False
    )


def firstguess_by_vip(cube: Array, angles: Array, task: dict[str, Any]) -> tuple[float, ...]:
    """Separation, position angle and flux, by its negative planet in one annulus."""
    from vip_hci.fm import firstguess

    found = firstguess(
        cube,
        angles,
        fits.getdata("psf.fits").astype(float),
        [(task["x"], task["y"])],
        ncomp=task["components"],
        fwhm=task["fwhm"],
        annulus_width=round(4 * task["fwhm"]),
        aperture_radius=2,
        imlib="skimage",
        interpolation="bicubic",
        verbose=False,
    )
    separation, theta, flux = (float(each[0]) for each in found)
    return separation, (theta - 90) % 360, flux


def iterated_by_vip(cube: Array, angles: Array, task: dict[str, Any]) -> Array:
    """The image (y, x) of its iterative PCA, with a tolerance that lets every iteration run."""
    from vip_hci.greedy import ipca

    return ipca(
        cube=cube,
        angle_list=angles,
        ncomp=task["components"],
        nit=task["iterations"],
        rtol=0,
        atol=0,
        collapse="mean",
        imlib="skimage",
        interpolation="bicubic",
        nproc=task["workers"],
        verbose=False,
    )


def nmf_by_pyklip(cube: Array, library: Array, count: int) -> Array:
    """Residuals (time, y, x). The components are built once, where its own driver repeats that."""
    # pyKLIP 2.10's wheel lacks its copy of this solver.
    sys.modules["pyklip.NonnegMFPy"] = importlib.import_module("NonnegMFPy")
    from pyklip.nmf_imaging import NMFcomponents, NMFmodelling

    references = library.reshape(len(library), -1).clip(0).astype(float)
    images = NMFcomponents(
        references, np.ones_like(references), n_components=count, maxiters=1e5, oneByOne=True
    )
    models = [
        NMFmodelling(frame.clip(0), images, count, trg_err=np.ones(len(frame)), maxiters=1e5)
        for frame in cube.reshape(len(cube), -1).astype(float)
    ]
    return cube - np.reshape(models, cube.shape)


def _main(peer: str, task: dict[str, Any]) -> None:
    cube = fits.getdata("cube.fits").astype(np.float32)
    if peer == "vip_prepare":
        fits.writeto("peer.fits", prepared_by_vip(cube, task), overwrite=True)
        return
    if peer == "pyklip_nmf":
        residuals = nmf_by_pyklip(cube, fits.getdata("library.fits"), task["components"])
        fits.writeto("peer.fits", residuals, overwrite=True)
        return
    angles = fits.getdata("angles.fits").astype(float)
    if peer == "vip_ipca":
        fits.writeto("peer.fits", iterated_by_vip(cube, angles, task), overwrite=True)
        return
    if peer == "vip_firstguess":
        print(*firstguess_by_vip(cube[:, 0], angles, task))
        return
    wavelengths = fits.getdata("wavelengths.fits").astype(float)
    if peer == "pyklip":
        image, residuals = with_pyklip(cube, angles, wavelengths, task)
    else:
        image = with_vip(cube, angles, task)
        residuals = np.empty(0)
    fits.writeto("peer.fits", image, overwrite=True)
    start = time.perf_counter()
    np.save("residuals.npy", residuals)
    print(time.perf_counter() - start)


if __name__ == "__main__":
    _main(sys.argv[1], json.loads(sys.argv[2]))
