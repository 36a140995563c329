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
    field: Field, pixel_scale: float | None, star: tuple[float, float] | None
) -> list[Card]:
    """North up, east left, with CRPIX on the star: on the sky if possible, else as offsets."""
    if pixel_scale and star:
        kinds, unit, step, origin = ("RA---TAN", "DEC--TAN"), "deg", pixel_scale / 3.6e6, star
    else:
        kinds, origin = ("EAST", "NORTH"), (0.0, 0.0)
        unit, step = ("arcsec", pixel_scale / 1000) if pixel_scale else ("pixel", 1.0)
    cards: list[Card] = [("WCSAXES", 2, "any further axis is a plain index")]
    for axis, sign in ((0, -1), (1, 1)):
        cards += [
            (f"CTYPE{axis + 1}", kinds[axis], ""),
            (f"CUNIT{axis + 1}", unit, ""),
            (f"CRPIX{axis + 1}", field.center[axis] + 1, "the star, 1-based"),
            (f"CRVAL{axis + 1}", float(origin[axis]), "the star"),
        ]
        cards += [
            (f"CD{axis + 1}_{other + 1}", sign * step if other == axis else 0.0, "")
            for other in (0, 1)
        ]
    return cards
