"""The `detect` command."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from psfcli.detection.snr import LEAST_APERTURES, detect
from psfcli.geometry.sky import Field
from psfcli.io.cards import science_cards, wcs_cards
from psfcli.io.fitsfile import FitsFile
from psfcli.io.instruments.own import Own
from psfcli.io.provenance import Product
from psfcli.io.writer import Card, Image
from psfcli.pipeline.candidates import candidates_table, marks, summarise_candidates
from psfcli.pipeline.loader import Loader, fingerprints
from psfcli.pipeline.outcome import Outcome, finish, write_product
from psfcli.runtime.context import Context
from psfcli.settings.commands import DetectSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def product_field(product: FitsFile) -> Field:
    ny, nx = product.hdus[0].shape[-2:]
    reader = Own(product, product.hdus[0])
    x, y = (reader.need(key, "a product with its WCS") - 1 for key in ("CRPIX1", "CRPIX2"))
    return Field((ny, nx), (x, y))


def run_detect(settings: DetectSettings, context: Context, loader: Loader) -> Outcome:
    product = Product(Path(str(settings.product)))
    if product.command not in ("klip", "loci"):
        hint = "; its CANDIDATES table is already made" * (product.command == "hotelling")
        raise product.fault(
            f"is a {product.command} product{hint}. Give detect one of klip or loci"
        )
    fwhm = settings.fwhm or product.header.number("FWHM")
    if not fwhm:
        raise product.fault("records no FWHM. Give --fwhm")
    scale = settings.pixel_scale or product.header.number("PIXSCALE")
    settings = dataclasses.replace(settings, fwhm=fwhm, pixel_scale=scale)
    images, field = product.image("PRIMARY"), product_field(product)
    with context.stage("detecting"):
        maps, candidates = detect(images.reshape(-1, *field.shape), field, fwhm, settings.threshold)
    if not np.isfinite(maps).any():
        raise product.fault(
            f"no ring has room for {LEAST_APERTURES + 1} apertures of {fwhm:g} px. Check --fwhm"
        )
    counts = getattr(product.settings(), "components", None)
    planes = candidates.pop("PLANE")
    if counts:
        candidates["COMPONENTS"] = np.array(counts)[planes]

    reader = Own(product, product.hdus[0])
    cards: list[Card] = [
        *wcs_cards(field, scale, reader.coordinates(), images.ndim),
        *science_cards(reader),
    ]
    cards.append(("NCOMP", product.header.get("NCOMP"), "component counts, along axis 3"))
    files = fingerprints({product.path: "product"}, context)
    write_product(
        settings,
        Image.of("PRIMARY", maps.reshape(images.shape), cards),
        [candidates_table(candidates, scale)],
        files,
        context,
    )

    def draw() -> "Figure":
        from psfcli.plots.sky import sky_figure

        titles = [f"KLIP, k = {count}" for count in counts] if counts else ["LOCI"]
        return sky_figure(
            maps, titles, field, scale, "S/N", reader.target(), marks(candidates), fwhm
        )

    return finish(
        settings, files, summarise_candidates(candidates, settings.threshold), draw, context
    )
