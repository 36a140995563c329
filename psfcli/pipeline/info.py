"""The `info` command: what would be read, and from where."""

from typing import Any

import numpy as np

from psfcli.arrays import Array, pieces
from psfcli.geometry.references import ReferenceRule, Rows
from psfcli.geometry.sky import total_rotation
from psfcli.io.sequence import Sequence
from psfcli.io.survey import survey
from psfcli.settings.commands import DEFAULT_MOVEMENT, FALLBACK_FWHM, InputSettings

_RADII = (2, 3, 5, 10, 20, 40)  # in FWHM
_SAMPLED_TARGETS = 500


def describe_inputs(settings: InputSettings) -> dict[str, Any]:
    """Plain values, ready for JSON. Only headers and side files are read."""
    sequence = survey(settings.anchored(), tolerant=True)
    angles, warnings = sequence.angles, list(sequence.warnings)
    library = sum(len(part.planes) for part in sequence.references)
    movement = DEFAULT_MOVEMENT * (sequence.fwhm or FALLBACK_FWHM)
    available = [] if angles is None else _references_by_radius(sequence, angles, library, movement)
    if available and not available[-1]["most"]:
        warnings.append(
            "no frame has a reference: the field barely rotates. Check --angles, or give "
            "--reference"
        )
    if not sequence.fwhm:
        warnings.append("the FWHM is unknown; give --fwhm or --psf")
    return {
        "instrument": sequence.first.name,
        "target": sequence.first.target() or None,
        "filter": sequence.first.band() or None,
        "frames": sequence.exposures,
        "channels": sequence.channels,
        "shape": list(sequence.frame.shape),
        "reference_frames": library,
        "angles": None if angles is None else angles.tolist(),
        "rotation": None if angles is None else total_rotation(angles),
        "mirrored": sequence.frame.mirrored,
        "wavelengths": None if sequence.wavelengths is None else sequence.wavelengths.tolist(),
        "center": list(sequence.frame.center),
        "pixel_scale": sequence.pixel_scale,
        "fwhm": sequence.fwhm,
        "movement": movement,
        "references_by_radius": available,
        "origins": sequence.origins
        | {"instrument": "--instrument" if settings.instrument else "headers and names"},
        "files": {str(path): role for path, role in sequence.files.items()},
        "set_aside": {str(path): reason for path, reason in sequence.set_aside.items()},
        "warnings": warnings,
    }


def _references_by_radius(
    sequence: Sequence, angles: Array, library: int, movement: float
) -> list[dict[str, float]]:
    exposure = np.repeat(np.arange(len(angles)), sequence.channels)
    wavelength = np.resize(
        1.0 if sequence.wavelengths is None else sequence.wavelengths, len(exposure)
    )
    rows = Rows(exposure, angles[exposure], wavelength)
    rule = ReferenceRule(frozenset({"adi", "sdi"}), movement)
    targets = np.unique(np.linspace(0, len(exposure) - 1, _SAMPLED_TARGETS).astype(int))
    edge = sequence.frame.inscribed_radius
    radii = [r for r in np.multiply(_RADII, sequence.fwhm or FALLBACK_FWHM) if r < edge] + [edge]
    table = []
    for radius in radii:
        blocks = pieces(len(targets), (1 << 20) // len(exposure))
        counts = library + np.concatenate(
            [rule.allowed(rows, targets[b], radius).sum(axis=1) for b in blocks]
        )
        table.append(
            {"radius": float(radius), "fewest": int(counts.min()), "most": int(counts.max())}
        )
    return table
