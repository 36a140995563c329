"""Header cards that describe the observation and place a north-up image on the sky."""

import datetime
import re

from psfcli.geometry.sky import Field
from psfcli.io.instruments.generic import Reader
from psfcli.io.writer import Card


def science_cards(reader: Reader) -> list[Card]:
    """The first input's object, instrument and date, and the star's coordinates."""
    header, (ra, dec) = reader.header, reader.coordinates() or (None, None)
    date = header.text("DATE-OBS")
    instrument = header.text("INSTRUME") or (reader.name.upper() if reader.diameter else "")
    cards: list[Card] = [
        ("OBJECT", reader.target(), "of the first input"),
        ("TELESCOP", header.text("TELESCOP"), "of the first input"),
        ("INSTRUME", instrument, "of the first input"),
        ("FILTER", reader.band(), "of the first input"),
        ("DATE-OBS" if _is_standard_date(date) else "OBS-DATE", date, "of the first input"),
        ("MJD-OBS", header.number("MJD-OBS"), "of the first input"),
        ("RA", ra, "[deg] of the star"),
        ("DEC", dec, "[deg] of the star"),
    ]
    return [card for card in cards if card[1] != ""]


def unit_cards(reader: Reader) -> list[Card]:
    return [("BUNIT", reader.header.text("BUNIT") or None, "of the first input")]


def _is_standard_date(text: str) -> bool:
    try:
        datetime.datetime.fromisoformat(text)
    except ValueError:
        return False
    return bool(re.fullmatch(r"\d{4}-\d\d-\d\d(T\d\d:\d\d:\d\d(\.\d+)?)?", text))


def wcs_cards(
    field: Field, pixel_scale: float | None, star: tuple[float, float] | None, ndim: int = 2
) -> list[Card]:
    """North up, east left, with CRPIX on the star: on the sky if possible, else as offsets.

    Further axes, up to `ndim`, count their planes from 0.
    """
    if pixel_scale and star:
        kinds, unit, step, origin = ("RA---TAN", "DEC--TAN"), "deg", pixel_scale / 3.6e6, star
    else:
        kinds, origin = ("EAST", "NORTH"), (0.0, 0.0)
        unit, step = ("arcsec", pixel_scale / 1000) if pixel_scale else ("pixel", 1.0)
    cards: list[Card] = [("WCSAXES", ndim, "")]
    for axis, sign in ((1, -1), (2, 1)):
        cards += [
            (f"CTYPE{axis}", kinds[axis - 1], ""),
            (f"CUNIT{axis}", unit, ""),
            (f"CRPIX{axis}", field.center[axis - 1] + 1, "the star, 1-based"),
            (f"CRVAL{axis}", float(origin[axis - 1]), "the star"),
            (f"CD{axis}_{axis}", sign * step, ""),
            (f"CD{axis}_{3 - axis}", 0.0, ""),
        ]
    for axis in range(3, ndim + 1):
        index = {
            f"CTYPE{axis}": "INDEX",
            f"CRPIX{axis}": 1.0,
            f"CRVAL{axis}": 0.0,
            f"CD{axis}_{axis}": 1.0,
        }
        cards += [(key, value, "") for key, value in index.items()]
    return cards
