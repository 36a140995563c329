"""Candidates as a table, as lines of text and as marks on a plot."""

from collections.abc import Mapping

from psfcli.arrays import Array
from psfcli.io.writer import Columns

_UNITS = {
    "X": "pixel",
    "Y": "pixel",
    "SEP": "pixel",
    "PA": "deg",
    "SEP_ARCSEC": "arcsec",
    "POS_ERR": "pixel",
    "PA_ERR": "deg",
}
_MOST_SHOWN = 8


def candidates_table(columns: Mapping[str, Array], pixel_scale: float | None) -> Columns:
    on_sky = {"SEP_ARCSEC": columns["SEP"] * pixel_scale / 1000} if pixel_scale else {}
    return Columns("CANDIDATES", {**columns, **on_sky}, _UNITS)


def summarise_candidates(columns: Mapping[str, Array], threshold: float) -> list[str]:
    count = len(columns["SNR"])
    lines = [f"{count or 'No'} candidate{'s' * (count != 1)} with S/N of {threshold:g} or more"]
    for row in range(min(count, _MOST_SHOWN)):
        flux = (
            f"flux {columns['FLUX'][row]:.4g} ± {columns['FLUX_ERR'][row]:.2g}, "
            if "FLUX" in columns
            else ""
        )
        lines.append(
            f"  {row + 1}. S/N {columns['SNR'][row]:5.1f} at {columns['SEP'][row]:.2f} px, PA "
            f"{columns['PA'][row]:.1f}°: "
            f"{flux}false-alarm probability {columns['FAP_FIELD'][row]:.2g} over the field"
            + f" ({columns['CAUTION'][row]})"
            * bool(columns["CAUTION"][row])
        )
    return lines


def marks(columns: Mapping[str, Array]) -> list[tuple[float, float]]:
    return list(zip(columns["X"], columns["Y"]))[:_MOST_SHOWN]
