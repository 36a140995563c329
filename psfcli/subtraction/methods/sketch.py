"""A rough view of a zone's brightest starlight: the Nyström approximation (Halko et al. 2011)."""

from typing import NamedTuple

import numpy as np

from psfcli.arrays import Array, Mask
from psfcli.subtraction.methods.krylov import BRIGHT, fixed_noise

_LEAST_BRIGHT = 1e-10  # of the largest eigenvalue; weaker directions are rounding error
_SPARE_DIRECTIONS = 6  # sketched beyond the count, which sharpens the last ones


class Sketch(NamedTuple):
    """`strengths` are the first eigenvalues, over the first that is left out.

    The bright images are the sums `recipes` (image, frame) of the frames, and are orthonormal.
    `amounts` (frame, image) is how much each frame has of them.
    """

    strengths: Array
    recipes: Array
    amounts: Array


def sketch(gram: Array, offered: Mask, count: int) -> Sketch:
    """Of the `offered` (frame,) frames with the products `gram`, for so many components."""
    width = min(count + _SPARE_DIRECTIONS, int(offered.sum()))
    start = fixed_noise(len(gram) * width).reshape(-1, width) * offered[:, None]
    directions, _ = np.linalg.qr(gram @ start * offered[:, None])
    images = gram @ directions
    values, vectors = np.linalg.eigh(directions.T @ images)
    values = values[::-1]
    floor = _LEAST_BRIGHT * values[0]
    rank = np.count_nonzero(values > max(BRIGHT * values[count], floor))
    mixing = vectors[:, ::-1][:, :rank] / np.sqrt(values[:rank])
    strengths = values / max(values[count], floor)
    return Sketch(strengths, recipes=(directions @ mixing).T, amounts=images @ mixing)
