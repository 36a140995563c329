"""Set up the Lanczos kernel for one zone, and feed it neighbouring targets."""

import functools

import numpy as np

from psfcli import native
from psfcli.arrays import Array, Index, Mask, pieces, ratio, round_up
from psfcli.native.sizes import BRIGHT_COLUMNS, LANES, PANEL, WORK_VECTORS

_KERNEL = "lanczos.coefficients"
_BRIGHT = 5  # eigenvalues this many times the last one asked for stay in float64
_SPARE_HEAD_STEPS = 4  # and so do the steps that find them: one for each, and these
_WIDEST_RANGE = 1e7  # of the eigenvalues; beyond it the brightest swamps a step in float32
_LEAST_BRIGHT = 1e-10  # of the largest eigenvalue; weaker directions are rounding error
_SPARE_DIRECTIONS = 6  # sketched beyond the count, which sharpens the last ones
_ROUNDING = 1e-7  # of a product, relative to the float32 matrix's typical entry
_ROWS_AT_ONCE = 128  # of the matrix, so that no second float64 copy is made
# Lanczos converges in about twice the count. A target still unsettled after this goes elsewhere.
_STEPS_PER_COMPONENT = 5
_SPARE_STEPS = 60


class Lanczos:
    """KLIP coefficients by the Lanczos iteration, for a zone's products `gram` (frame, frame).

    Only `offered` (frame,) frames may be references. The component `counts` ascend.
    """

    def __init__(self, gram: Array, offered: Mask, counts: Index) -> None:
        self.counts = counts
        self._gram = gram
        # A trace of 1 keeps the entries in float32's range, whatever the data's units.
        self._scale = 1 / gram.diagonal()[offered].sum()
        bright, strengths = _bright_part(gram, offered, int(counts[-1]))
        self._head = _head_steps(strengths)
        self._bright = bright * np.sqrt(self._scale)
        self._remainder = np.empty(gram.shape, np.float32)
        for rows in pieces(len(gram), _ROWS_AT_ONCE):
            self._remainder[rows] = gram[rows] * self._scale - self._bright[rows] @ self._bright.T
        self._row_power = np.einsum("ij,ij,j->i", self._remainder, self._remainder, offered)

    @staticmethod
    def available() -> bool:
        """Whether its kernel can run on this machine."""
        return native.available(_KERNEL)

    def solve(self, targets: Index, allowed: Mask) -> tuple[Array, Mask]:
        """Coefficients (count, target, frame) of up to LANES targets, and which can be trusted."""
        frames = len(self._gram)
        members = np.flatnonzero(allowed.any(axis=0))  # the references of any of the targets
        used = len(members)
        lanes = len(targets)
        size = round_up(used, PANEL)
        padded_members = np.append(members, np.full(size - used, members[0]))
        directions = allowed.sum(axis=1).min()
        most_steps = int(min(directions, _STEPS_PER_COMPONENT * self.counts[-1] + _SPARE_STEPS))
        head = self._head or most_steps

        mask = _lane_rows(size)
        mask[:] = 0
        own = allowed[:, members].T
        traces = self._scale * self._gram.diagonal()[members] @ own
        mask[:used, :lanes] = ratio(own, traces, otherwise=0)
        head_basis = _lane_rows((head + 1) * size)
        head_basis[:size] = 0
        products = self._gram[targets][:, members].T
        head_basis[:used, :lanes] = self._scale * products * mask[:used, :lanes]
        inverse_traces = mask.max(axis=0)
        rounding = _ROUNDING * np.sqrt(self._row_power[members].sum()) / used * inverse_traces

        bright = self._bright[padded_members]
        out = np.empty((len(self.counts), size, LANES))
        trusted = np.zeros(LANES)
        native.call(
            _KERNEL,
            gram=self._gram,
            scales=self._scale * inverse_traces,
            remainder=self._remainder,
            stride=frames,
            bright=bright,
            narrow_bright=bright.astype(np.float32),
            bright_rank=self._bright.shape[1],
            members=padded_members,
            size=size,
            mask=mask,
            noise=fixed_noise((frames + PANEL) * LANES),
            counts=self.counts,
            count_total=len(self.counts),
            head=head,
            most_steps=most_steps,
            rounding=rounding,
            panels=np.empty(size * (size + PANEL) // 2, np.float32),
            narrow=native.aligned_empty(3 * size * LANES, np.float32),
            head_basis=head_basis,
            basis=native.aligned_empty((most_steps + 1) * size * LANES, np.float32),
            work=_lane_rows(WORK_VECTORS * (most_steps + 1)),
            pair=_lane_rows(2 * size),
            out=out,
            trusted=trusted,
        )
        result = np.zeros((len(self.counts), *allowed.shape))
        result[:, :, members] = out[:, :used, :lanes].transpose(0, 2, 1)
        return result, trusted[:lanes] > 0


def _lane_rows(rows: int) -> Array:
    """Uninitialised float64 (rows, LANES)."""
    return native.aligned_empty(rows * LANES, np.float64).reshape(rows, LANES)


def _head_steps(strengths: Array) -> int | None:
    """How many steps must be in float64, given the eigenvalues over the last one; None for all."""
    if strengths[0] > _WIDEST_RANGE:
        return None
    return int(np.count_nonzero(strengths > _BRIGHT)) + _SPARE_HEAD_STEPS


def _bright_part(gram: Array, offered: Mask, count: int) -> tuple[Array, Array]:
    """H (frame, rank), such that G - H Hᵀ has little above the `count`th eigenvalue.

    Also the strongest eigenvalues, over that one. A rough Nyström approximation (Halko et al. 2011)
    does: the split is exact whatever H is.
    """
    width = min(count + _SPARE_DIRECTIONS, int(offered.sum()))
    start = fixed_noise(len(gram) * width).reshape(-1, width) * offered[:, None]
    directions, _ = np.linalg.qr(gram @ start * offered[:, None])
    images = gram @ directions
    values, vectors = np.linalg.eigh(directions.T @ images)
    values = values[::-1]
    vectors = vectors[:, ::-1]
    rank = np.count_nonzero(values > max(_BRIGHT * values[count - 1], _LEAST_BRIGHT * values[0]))
    bright = np.zeros((len(gram), round_up(int(rank), BRIGHT_COLUMNS)))
    bright[:, :rank] = (images @ vectors[:, :rank]) / np.sqrt(values[:rank])
    return bright * offered[:, None], values / max(values[count - 1], _LEAST_BRIGHT * values[0])


@functools.lru_cache(maxsize=8)
def fixed_noise(count: int) -> Array:
    """Fixed, patternless numbers from -0.5 to 0.5: the low digits of a fast sine.

    Importing numpy.random would cost more than using it.
    """
    return (np.sin(np.arange(1, count + 1) * 12.9898) * 43758.5453) % 1 - 0.5
