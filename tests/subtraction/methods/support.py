"""What the tests in this folder share."""

import numpy as np


def frames_with(singular_values, pixels=500, seed=0):
    rng, count = np.random.default_rng(seed), len(singular_values)
    left, right = (np.linalg.qr(rng.normal(size=(size, count)))[0] for size in (count, pixels))
    return left * singular_values @ right.T


def worst_error(method, frames, allowed, targets=None, /, **route):
    """Of the fast residuals, over the RMS of the direct ones."""
    gram, targets = frames @ frames.T, np.arange(len(allowed)) if targets is None else targets
    fast = method.fast(gram, np.ones(len(gram), bool), **route)(targets, allowed) @ frames
    largest = np.linalg.eigvalsh(gram)[-1]
    plain = np.stack(
        [method.plain(frames[a], frames[t], largest) @ frames[a] for t, a in zip(targets, allowed)],
        axis=1,
    )
    return (
        np.abs(fast - plain).max(axis=(1, 2)) / (frames[targets] - plain).std(axis=(1, 2))
    ).max()


def window(count, targets, width):
    return np.abs(np.subtract.outer(targets, np.arange(count))) > width


SPECTRA = {
    "starlight": np.append(3e3, 1 / np.arange(1, 240) ** 0.7),
    "flat noise": np.linspace(1.2, 1, 240),
    "steep": np.geomspace(1, 1e-4, 240),
    "repeated": np.repeat([50, 9, 7, 5, 3, 2, 1.5, 1], 30),
    "nearly equal": np.repeat(np.geomspace(30, 1, 120), 2) * np.resize([1, 1 + 1e-7], 240),
}
