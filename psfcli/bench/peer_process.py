"""One peer's reduction of the files in the working folder, as its users would script it.

It prints the seconds spent keeping residuals for the comparison, which are not the peer's to pay.
"""

import json
import sys
import time
from typing import Any

import numpy as np
from astropy.io import fits

from psfcli.arrays import Array, finite_mean


def with_pyklip(
    cube: Array, angles: Array, wavelengths: Array, task: dict[str, Any]
) -> tuple[Array, Array]:
    """Images (count, y, x) and residuals (count, plane, y, x) of a 4-D cube."""
    from pyklip.parallelized import klip_parallelized, rotate_imgs

    exposures, channels, ny, nx = cube.shape
    planes, counts = exposures * channels, np.array(task["components"])
    turns, centers = (
        np.repeat(angles, channels),
        np.tile(np.array(task["center"], float), (planes, 1)),
    )
    residuals = klip_parallelized(
        imgs=cube.reshape(planes, ny, nx),
        centers=centers,
        parangs=turns,
        wvs=np.tile(wavelengths, exposures),
        filenums=np.arange(planes) // channels,
        IWA=task["inner"],
        OWA=task["outer"],
        mode=task["mode"].upper(),
        annuli=task["annuli"],
        subsections=task["sectors"],
        movement=task["movement"],
        numbasis=counts,
        maxnumbasis=planes if task["max_refs"] == "all" else task["max_refs"],
        aligned_center=list(task["center"]),
        corr_smooth=0,
        numthreads=task["workers"],
        verbose=False,
    )[0]
    stack, each = residuals.reshape(-1, ny, nx), len(counts)
    turned = rotate_imgs(
        stack, np.tile(turns, each), np.tile(centers, (each, 1)), numthreads=task["workers"]
    )
    return finite_mean(turned.reshape(each, planes, ny, nx), axis=1), residuals


def with_vip(cube: Array, angles: Array, task: dict[str, Any]) -> Array:
    from vip_hci.psfsub import xloci

    fwhm = task["fwhm"] or 4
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


def main(peer: str, task: dict[str, Any]) -> None:
    cube = fits.getdata("cube.fits").astype(np.float32)
    angles, wavelengths = (
        fits.getdata(f"{name}.fits").astype(float) for name in ("angles", "wavelengths")
    )
    image, residuals = (
        with_pyklip(cube, angles, wavelengths, task)
        if peer == "pyklip"
        else (with_vip(cube, angles, task), np.empty(0))
    )
    fits.writeto("peer.fits", image, overwrite=True)
    start = time.perf_counter()
    np.save("residuals.npy", residuals)
    print(time.perf_counter() - start)


if __name__ == "__main__":
    main(sys.argv[1], json.loads(sys.argv[2]))
