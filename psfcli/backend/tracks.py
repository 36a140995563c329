"""Filter frames, and add up the results along the tracks that points of the sky take in them.

Correlating an image with a filter's spline coefficients gives the spline coefficients of the
filtered image, which can then be read between pixels.
"""

import numpy as np
from scipy import fft

from psfcli.arrays import Array, Index, Mask
from psfcli.backend import kernels
from psfcli.backend.kernels.sizes import BORDER, ZERO_ROWS
from psfcli.backend.resampling import moved_points, read_splines
from psfcli.runtime.device import is_on_device, numpy_for, placed_with


def sum_along_tracks(
    frames: Array,
    numbers: Index,
    *,
    weights: Array,
    known: Mask,
    gaps: Index,
    filters: Array,
    matrices: Array,
    scales: Array,
    parts: Index,
    points: Array,
) -> Array:
    """Two sums (part, 2, point) over the frames `numbers` (n,) of square float32 `frames`.

    The first is of each frame times the `weights` (y, x), correlated with the first of the
    `filters`, read at its own one of the `matrices` (n, 2, 3) @ (x, y, 1) for the `points`
    (2, point), and multiplied by its one of the `scales` (n,). The second is of the weights alone,
    with the second filter and the scales' squares. `parts` (n,) say what each frame adds to.
    Its weights are 0 where `known` (m, y, x) is false, at its own one of the `gaps` (n,).

    `filters` (2, side, side) are cubic spline coefficients, of odd side. Beyond the frames' edges
    everything is 0, and nothing may be NaN. The sums lie where the `frames` do.
    """
    if is_on_device(frames) or not kernels.available("tracks.add_sums"):
        shares = (parts == np.arange(parts.max() + 1)[:, None]) * scales.astype(np.float64)
        distinct, own = np.unique(gaps, return_inverse=True)
        shares, weights, filters, matrices, points, own = (
            placed_with(each, frames) for each in (shares, weights, filters, matrices, points, own)
        )
        weights = weights * known[distinct]
        x, y = moved_points(matrices, points[0], points[1])
        inside = (np.minimum(x, y) > -0.5) & (np.maximum(x, y) < frames.shape[1] - 0.5)
        each = numpy_for(frames).arange(len(numbers))[:, None]
        signal = read_splines(_filtered(frames[numbers] * weights[own], filters[0]), each, x, y)
        weight = read_splines(_filtered(weights, filters[1]), own[:, None], x, y)
        return np.stack([shares @ (signal * inside), shares**2 @ (weight * inside)], axis=1)

    padded = np.pad(filters.astype(np.float32), ((0, 0), (ZERO_ROWS, ZERO_ROWS), (0, 0)))
    out = np.zeros((parts.max() + 1, *points.shape))
    kernels.call(
        "tracks.add_sums",
        residuals=frames,
        numbers=numbers.astype(np.int64),
        count=len(numbers),
        size=len(weights),
        pixel_weights=weights.astype(np.float32),
        known=known.view(np.uint8),
        gaps=gaps.astype(np.int64),
        kernels=padded,
        side=filters.shape[1],
        matrices=matrices,
        scales=scales.astype(np.float64),
        parts=parts.astype(np.int64),
        xs=points[0],
        ys=points[1],
        points=points.shape[1],
        out=out,
    )
    return out


def _filtered(images: Array, coefficients: Array) -> Array:
    """`images` (n, y, x) correlated with a filter, after a BORDER and with more than one beyond."""
    side = len(coefficients)
    shape = (fft.next_fast_len(images.shape[1] + 2 * BORDER + side, real=True),) * 2
    flipped = numpy_for(images).zeros(shape)
    flipped[:side, :side] = coefficients[::-1, ::-1]
    flipped = np.roll(flipped, (BORDER - side // 2,) * 2, axis=(0, 1))
    waves = np.fft.rfft2(images.astype(np.float64, copy=False), shape)
    waves *= np.fft.rfft2(flipped)
    return np.fft.irfft2(waves, shape)
