"""Pixel covariances on disk: everything needed to go on adding and removing frames."""

from pathlib import Path

import numpy as np

from psfcli.covariance.moments import Moments
from psfcli.detection.library import PixelLibrary
from psfcli.geometry.sky import Field
from psfcli.io.provenance import InputFile, Product, inputs_table
from psfcli.io.sequence import Sequence
from psfcli.io.writer import Card, Columns, Image, printable

_SETUP = ("INSTRUME", "FILTER", "DATAUNIT", "SCALEMAS")


def setup_cards(sequence: Sequence) -> list[Card]:
    """What frames must have in common to share a covariance."""
    header = sequence.first.header
    values = (
        header.text("INSTRUME"),
        sequence.first.band(),
        header.text("BUNIT"),
        sequence.pixel_scale,
    )
    return [(key, value or None, "of the frames") for key, value in zip(_SETUP, values)]


def library_hdus(
    library: PixelLibrary, sources: list[InputFile], cards: list[Card]
) -> tuple[Image, list[Image | Columns]]:
    """Pixels with unknown values are NaN; STANDIN keeps their rows for later removals."""
    moments, field, size = library.moments, library.field, len(library.pixels)
    covariance, unknown = moments.covariance, np.flatnonzero(library.unknown)
    y, x = np.divmod(library.pixels, field.shape[1])
    table = {
        "X": x,
        "Y": y,
        "UNKNOWN": library.unknown,
        "MEAN": moments.mean[:size],
        "ROUNDING": moments.rounding[:size],
    }
    extensions: list[Image | Columns] = [
        Image.of("MEAN", np.where(library.unknown, np.nan, moments.mean[:size]), dtype="f8"),
        Columns("PIXELS", table, {"X": "pixel", "Y": "pixel"}),
        inputs_table("SOURCES", sources),
        Columns("DIGESTS", {"DIGEST": library.digests}),
    ]
    if len(unknown):
        extensions.append(Image.of("STANDIN", covariance[unknown], dtype="f8"))
        covariance[unknown] = covariance[:, unknown] = np.nan
    if library.telemetry:
        series = {
            "NAME": library.telemetry,
            "MEAN": moments.mean[size:],
            "ROUNDING": moments.rounding[size:],
        }
        extensions += [
            Image.of("CROSS", covariance[:size, size:], dtype="f8"),
            Image.of("TELEMETRY_COV", covariance[size:, size:], dtype="f8"),
            Columns("TELEMETRY", series),
        ]
    region: list[Card] = [
        ("COUNT", moments.count, "frames in this covariance"),
        ("FRAMEX", field.shape[1], "[px] width of the frames"),
        ("FRAMEY", field.shape[0], "[px] height of the frames"),
        ("PSFCENTX", field.center[0], "[px] the star, 0-based"),
        ("PSFCENTY", field.center[1], "[px] the star, 0-based"),
        ("MIRRORED", field.mirrored, "whether x must be reversed to put east left"),
    ]
    return Image.of("PRIMARY", covariance[:size, :size], region + cards, "f8"), extensions


class LibraryFile(Product):
    """The product of `cov --kind pixels`. Opening it reads only the headers."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        if self.command != "cov" or self.header.text("KIND") != "pixels":
            raise self.fault("is not a pixel covariance. Make one with psfcli cov --kind pixels")
        keys = "FRAMEY", "FRAMEX", "PSFCENTX", "PSFCENTY", "COUNT"
        numbers = [value for key in keys if (value := self.header.number(key)) is not None]
        if len(numbers) < len(keys) or len(self.hdus[0].shape) != 2:
            raise self.fault(f"lacks one of the keywords {', '.join(keys)}. Make it again")
        ny, nx, x, y, count = numbers
        self.field = Field((int(ny), int(nx)), (x, y), self.header.flag("MIRRORED"))
        self.count, self.size = int(count), self.hdus[0].shape[0]

    def check_setup(self, cards: list[Card]) -> None:
        """Refuse frames whose `setup_cards` are known to differ from this library's."""
        for key, value, _ in cards:
            own = self.header.get(key)
            alike = (
                abs(own / value - 1) < 0.02
                if isinstance(own, float) and value
                else own == printable(str(value))[:68]
            )
            if own and value and not alike:
                raise self.fault(
                    f"has {key} = {own}, but the other frames have {value}. Use a library of "
                    "the same set-up"
                )

    def setup(self) -> list[Card]:
        return [(key, self.header.get(key), "of the frames") for key in _SETUP]

    def read(self) -> PixelLibrary:
        pixels, size = self.columns("PIXELS", "X", "Y", "UNKNOWN", "MEAN", "ROUNDING"), self.size
        covariance, mean, rounding = self.image("PRIMARY"), pixels["MEAN"], pixels["ROUNDING"]
        names: tuple[str, ...] = ()
        if self.named("CROSS"):
            series, cross = (
                self.columns("TELEMETRY", "NAME", "MEAN", "ROUNDING"),
                self.image("CROSS"),
            )
            covariance = np.block([[covariance, cross], [cross.T, self.image("TELEMETRY_COV")]])
            mean, rounding = (
                np.append(mean, series["MEAN"]),
                np.append(rounding, series["ROUNDING"]),
            )
            names = tuple(map(str, series["NAME"]))
        if len(unknown := np.flatnonzero(pixels["UNKNOWN"])):
            covariance[unknown] = self.image("STANDIN")
            covariance[:, unknown] = covariance[unknown].T
        if len(pixels["X"]) != size or not np.isfinite(covariance).all():
            raise self.fault("is damaged: its matrix and PIXELS disagree. Make it again")
        covariance *= self.count - 1
        moments = Moments(self.count, mean.astype(float), covariance, rounding.astype(float))
        flat = (pixels["Y"] * self.field.shape[1] + pixels["X"]).astype(np.intp)
        return PixelLibrary(
            moments,
            self.field,
            flat,
            pixels["UNKNOWN"].astype(int),
            names,
            self.header.number("HIGHPASS") or 0,
            tuple(self.columns("DIGESTS", "DIGEST")["DIGEST"].tolist()),
        )
