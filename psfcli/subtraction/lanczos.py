"""Set up the Lanczos kernel for one zone, and feed it neighbouring targets."""

import functools

import numpy as np

from psfcli import native
from psfcli.arrays import Array, Index, Mask, pieces, ratio
from psfcli.native.sizes import LANES, PANEL

_BRIGHT = 5  # eigenvalues this many times the last one asked for stay in float64
_ROUNDING = 1e-7  # of a product, relative to the float32 matrix's typical entry


class Lanczos:
    """`counts` ascend. Only `offered` frames may be references."""

    def __init__(self, gram: Array, offered: Mask, counts: Index) -> None:
        self.counts, self._gram = counts, gram
        # A trace of 1 keeps the entries in float32's range, whatever the data's units.
        self._scale = 1 / gram.diagonal()[offered].sum()
        self._bright = _bright_part(gram, offered, int(counts[-1])) * np.sqrt(self._scale)
        self._remainder = np.empty(gram.shape, np.float32)
        for rows in pieces(len(gram), 128):
            self._remainder[rows] = gram[rows] * self._scale - self._bright[rows] @ self._bright.T
        self._row_power = np.einsum("ij,ij,j->i", self._remainder, self._remainder, offered)

    def solve(self, targets: Index, allowed: Mask) -> tuple[Array, Mask]:
        """Coefficients (count, target, frame) of up to LANES targets, and which can be trusted."""
        members = np.flatnonzero(allowed.any(axis=0))
        used, lanes, counts = len(members), len(targets), self.counts
        size = -(-used // PANEL) * PANEL
        most_steps = int(min(used + 8 + used // 8, 5 * counts[-1] + 60))
        rows = [size, (most_steps + 1) * size, 6 * (most_steps + 1)]
        arena = native.aligned_empty(sum(rows) * LANES, np.float64).reshape(-1, LANES)
        mask, basis, work = np.split(arena, np.cumsum(rows[:-1]))
        panels = np.empty(size * (size + PANEL) // 2, np.float32)
        narrow = native.aligned_empty(2 * size * LANES, np.float32)

        own = allowed[:, members].T
        mask[:] = basis[:size] = 0
        mask[:used, :lanes] = ratio(own, self._scale * self._gram.diagonal()[members] @ own, 0)
        basis[:used, :lanes] = self._scale * self._gram[targets][:, members].T * mask[:used, :lanes]
        rounding = _ROUNDING * np.sqrt(self._row_power[members].sum()) / used * mask.max(axis=0)
        padded = np.append(members, np.full(size - used, members[0]))
        matrix = self._remainder, len(self._gram), self._bright[padded], self._bright.shape[1]
        problem = padded, size, mask, _noise((len(self._gram) + PANEL) * LANES), counts, len(counts)
        out, trusted = np.zeros((len(counts), size, LANES)), np.zeros(LANES)
        native.call(
            "lanczos.coefficients",
            *matrix,
            *problem,
            most_steps,
            rounding,
            panels,
            narrow,
            basis,
            work,
            out,
            trusted,
        )
        result = np.zeros((len(counts), *allowed.shape))
        result[:, :, members] = out[:, :used, :lanes].transpose(0, 2, 1)
        return result, trusted[:lanes] > 0


def _bright_part(gram: Array, offered: Mask, count: int) -> Array:
    """H (frame, rank), such that G - H Hᵀ has little above the `count`th eigenvalue.

    A rough Nyström approximation does: the split is exact whatever H is.
    """
    width = min(count + 6, int(offered.sum()))
    start = _noise(len(gram) * width).reshape(-1, width) * offered[:, None]
    directions = np.linalg.qr(gram @ start * offered[:, None])[0]
    images = gram @ directions
    values, vectors = np.linalg.eigh(directions.T @ images)
    rank = np.count_nonzero(values > max(_BRIGHT * values[-count], 1e-10 * values[-1]))
    bright = np.zeros((len(gram), -(-rank // 4) * 4))
    bright[:, :rank] = (images @ vectors[:, ::-1][:, :rank]) / np.sqrt(values[::-1][:rank])
    return bright * offered[:, None]


@functools.lru_cache(maxsize=8)
def _noise(count: int) -> Array:
    """Fixed, patternless numbers. Importing numpy.random would cost more than using it."""
    return (np.sin(np.arange(1, count + 1) * 12.9898) * 43758.5453) % 1 - 0.5
