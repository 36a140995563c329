"""One zone of one stack: its pixel values, what is missing from them, and their covariance."""

from dataclasses import dataclass

import numpy as np

from psfcli.arrays import Array, Index, Mask, pieces
from psfcli.covariance.moments import Moments
from psfcli.geometry.zones import Zone
from psfcli.runtime.context import Context
from psfcli.runtime.memory import release
from psfcli.subtraction.missing import fill_gaps
from psfcli.subtraction.stack import Stack

VALUES_AT_ONCE = 3 << 20  # not tied to the memory budget, so that results never depend on it
_LEAST_COVERAGE = 0.5  # of a zone's pixels, for a frame to be a reference there
_LEAST_COMMON = 0.75  # if all references have this share of the pixels, the fit uses only those
_LEAST_PIXELS = 3
_FLAT = 1e-14  # a frame with less variance than this, relative to its squared mean, is blank


@dataclass(eq=False)
class _Piece:
    """Some of a zone's columns. The first `kept` are subtracted; the rest are margin."""

    columns: slice
    kept: int
    values: Array
    missing: Mask | None
    covered: Mask | None
    fitted: Array | None = None

    @property
    def unfit(self) -> Mask:
        """Missing or masked."""
        absent = np.zeros(self.values.shape, bool) if self.missing is None else self.missing
        return absent if self.covered is None else absent | self.covered


class ZoneFrames:
    """A zone's values (frame, pixel) in float64, held in pieces of columns, with gaps filled.

    `moments` are those of the pixels that the fit uses. `targets` marks the frames that have
    something to subtract from, and `references` those complete enough to model others.
    """

    def __init__(
        self,
        stack: Stack,
        zone: Zone,
        masks: tuple[tuple[float, float, float], ...],
        zero_mean: bool,
        context: Context,
        moments: Moments | None = None,
    ) -> None:
        """Known `moments` say that nothing is missing or masked, and spare reading the margin."""
        pixels = zone.fit_pixels if moments is None else zone.pixels
        with context.stage("gathering" if stack.splines is None else "rescaling"):
            self._pieces = [
                _read(stack, pixels, columns, len(zone.pixels), masks, context)
                for columns in pieces(len(pixels), VALUES_AT_ONCE // len(stack))
            ]
        self.complete = all(p.missing is None and p.covered is None for p in self._pieces)
        coverage = np.ones(len(stack))
        if not self.complete:
            with context.stage("filling gaps"):
                coverage = self._fill(context)
        with context.stage("covariance"):
            self.moments = self._centre(moments)
            if not zero_mean:
                self._shift(self.moments.mean)
        spread, count = self.moments.scatter.diagonal(), self.moments.count
        varies = (spread > _FLAT * count * self.moments.mean**2) & (count >= _LEAST_PIXELS)
        self.targets = varies & (coverage > 0)
        self.references = varies & (coverage >= _LEAST_COVERAGE)

    def _fill(self, context: Context) -> Array:
        """Choose the pixels to fit and fill the gaps. Returns the share that each frame has."""
        present = np.zeros(len(self._pieces[0].values))
        live = []
        for piece in self._pieces:
            unfit = piece.unfit
            present += unfit.shape[1] - np.count_nonzero(unfit, axis=1)
            live.append(~unfit.all(axis=0))
        total = max(1, sum(map(np.count_nonzero, live)))
        coverage = present / total
        sound = coverage >= _LEAST_COVERAGE
        common = [~piece.unfit[sound].any(axis=0) & own for piece, own in zip(self._pieces, live)]
        enough = sum(map(np.count_nonzero, common)) >= _LEAST_COMMON * total
        for piece, used in zip(self._pieces, common if enough else live):
            hidden = piece.values
            if piece.covered is not None:
                hidden = piece.values.copy()
                fill_gaps(hidden, piece.unfit)
                if piece.missing is not None:
                    np.copyto(piece.values, hidden, where=piece.missing)
            elif piece.missing is not None:
                fill_gaps(hidden, piece.missing)
            if piece.covered is not None or not used.all():
                piece.fitted = context.workspace.empty((len(hidden), used.sum()), np.float64)
                hidden.compress(used, axis=1, out=piece.fitted)
                release(piece.fitted)
            release(piece.values)
        return coverage * (present >= _LEAST_PIXELS)

    def fit_values(self) -> list[Array]:
        return [piece.values if piece.fitted is None else piece.fitted for piece in self._pieces]

    def _shift(self, offsets: Array) -> None:
        for piece in self._pieces:
            for values in (piece.values, piece.fitted):
                if values is not None:
                    values += offsets[:, None]
                    release(values)

    def _centre(self, known: Moments | None) -> Moments:
        """Take each frame's mean over the fit from it."""
        if known is not None:
            self._shift(-known.mean)
            return known
        count, sums = 0, np.zeros(len(self._pieces[0].values))
        for values in self.fit_values():
            count, sums = count + values.shape[1], sums + values.sum(axis=1)
            release(values)
        mean = sums / max(count, 1)
        self._shift(-mean)
        scatter = None
        for values in self.fit_values():
            product = values @ values.T
            scatter = product if scatter is None else np.add(scatter, product, out=scatter)
            release(values)
        assert scatter is not None
        return Moments.from_scatter(count, mean, scatter)

    def subtract(self, targets: Index, allowed: Mask, coefficients: Array, out: Array) -> None:
        """Write t - cᵀR to `out[:, targets]` (output, frame, pixel), overwriting `coefficients`.

        A pixel is NaN if the target lacks it, or all its references do.
        """
        weights = np.negative(coefficients, out=coefficients)
        weights[:, np.arange(len(targets)), targets] = 1
        for piece in self._pieces:
            if piece.kept:
                values = piece.values[:, : piece.kept]
                residuals = weights.reshape(-1, len(values)) @ values
                residuals = residuals.reshape(len(weights), len(targets), -1)
                if piece.missing is not None:
                    residuals[:, _unknowable(piece.missing[:, : piece.kept], targets, allowed)] = (
                        np.nan
                    )
                start = piece.columns.start
                for plane, residual in zip(out, residuals):
                    for rows in pieces(len(targets), _rows_at_once(plane)):
                        plane[targets[rows], start : start + piece.kept] = residual[rows]
                        release(plane)
                release(values)


def _rows_at_once(plane: Array) -> int:
    return (64 << 20) // plane.strides[0]


def _unknowable(missing: Mask, targets: Index, allowed: Mask) -> Mask:
    gaps = np.flatnonzero(missing.any(axis=0))
    unknowable = missing[targets]
    unknowable[:, gaps] |= allowed.astype(np.float32) @ (~missing[:, gaps]).astype(np.float32) == 0
    return unknowable


def _read(
    stack: Stack,
    pixels: Index,
    columns: slice,
    subtracted: int,
    masks: tuple[tuple[float, float, float], ...],
    context: Context,
) -> _Piece:
    def held(flags: Mask) -> Mask | None:
        if not flags.any():
            return None
        kept = context.workspace.empty(flags.shape, np.bool_)
        kept[:] = flags
        release(kept)
        return kept

    raw = stack.read(pixels[columns])
    values = context.workspace.empty(raw.shape, np.float64)
    values[:] = raw
    release(values)
    covered = held(stack.covered(pixels[columns], masks)) if masks else None
    kept = min(max(subtracted - columns.start, 0), raw.shape[1])
    return _Piece(columns, kept, values, held(np.isnan(raw)), covered)
