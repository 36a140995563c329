"""The settings of every command. A default is written here and nowhere else."""

from dataclasses import dataclass
from typing import Any, ClassVar

from psfcli.errors import InputError
from psfcli.settings.base import Settings, option
from psfcli.settings.kinds import (
    CAP,
    FILE,
    FILE_OR_KEYWORD,
    FLAG,
    MODES,
    PATHS,
    POINT,
    choice,
    count,
    group,
    number,
    positive,
    repeated,
    several,
    text,
)

INSTRUMENTS = (
    "psfcli", "jwst", "nirc2", "gpi", "charis", "sphere", "naco", "eris", "lmircam", "challenge",
    "vip", "generic",
)  # fmt: skip

# Defaults that depend on the data, in units of the FWHM. docs/methods.md says how they were chosen.
DEFAULT_INNER = 1.0
DEFAULT_ANNULUS_WIDTH = 2.0
DEFAULT_MOVEMENT = 0.4
FALLBACK_FWHM = 4.0  # pixels; used, with a warning, only to choose the defaults above

_PIXELS = number("PX", 0, 1e5)
_SOURCE = {"SEP": number("", 0), "PA": number("")}
Triples = tuple[tuple[float, float, float], ...]


def _fwhm(help: str) -> Any:
    return option(None, number("PX", 0.5, 1000), help)


def _threshold() -> Any:
    return option(3.0, positive("SNR"), "List peaks of at least this S/N as candidates.")


@dataclass(frozen=True, kw_only=True)
class InputSettings(Settings):
    """Show what is read from the inputs, and where each value comes from."""

    command: ClassVar[str] = "info"

    inputs: tuple[str, ...] = option((), PATHS, "FITS files, folders or globs.", argument=True)
    angles: str | None = option(
        None, FILE_OR_KEYWORD, "A vector or table (FILE or FILE:COLUMN), or a header keyword."
    )
    angle_offset: float = option(0.0, number("DEG"), "Added to every angle.")
    negate_angles: bool = option(False, FLAG, "Change the angles' sign, before the offset.")
    mirror: bool | None = option(None, FLAG, "Reverse x first. Default: the instrument's parity.")
    wavelengths: str | None = option(None, FILE_OR_KEYWORD, "Like --angles.")
    wavelength_unit: str | None = option(
        None, choice("um", "nm", "angstrom", "m"), "Default: the file's, else judged by size."
    )
    scale_factors: str | None = option(None, FILE, "VIP's λmax/λ, in place of wavelengths.")
    axes: str | None = option(
        None, choice("time,wave", "wave,time"), "The order of an ambiguous 4-D cube."
    )
    center: tuple[float, float] | None = option(None, POINT, "The star's 0-based pixel.")
    centers: str | None = option(None, FILE, "A table of x and y for each frame.")
    fwhm: float | None = _fwhm("At the shortest wavelength. Default: a fit of --psf, else λ/D.")
    pixel_scale: float | None = option(None, positive("MAS", 1e5), "Milliarcseconds per pixel.")
    psf: str | None = option(None, FILE, "An image of the unocculted star, or one per wavelength.")
    hdu: str | None = option(None, text("NAME_OR_N"), "The HDU that holds the frames, or 'all'.")
    instrument: str | None = option(None, choice(*INSTRUMENTS), "Default: from the headers.")
    select: tuple[str, ...] = option(
        (), repeated(text("TEXT")), "Keep one target, filter or shape of a mix, or KEYWORD=VALUE."
    )
    reference: tuple[str, ...] = option((), PATHS, "An RDI library: files, folders or globs.")
    reference_center: tuple[float, float] | None = option(
        None, POINT, "The star's pixel in the library, if not the science frames'."
    )

    def check(self) -> None:
        if self.center and self.centers:
            raise InputError("give --center or --centers, not both")
        if self.wavelengths and self.scale_factors:
            raise InputError("give --wavelengths or --scale-factors, not both")


@dataclass(frozen=True, kw_only=True)
class RegionSettings(InputSettings):
    inner: float | None = option(None, _PIXELS, f"Least radius. Default: {DEFAULT_INNER:g} FWHM.")
    outer: float | None = option(
        None, positive("PX", 1e5), "Radius to stop at. Default: the nearest edge."
    )
    highpass: float | None = option(
        None, number("PX", 0, 1000), "First subtract a Gaussian blur of this FWHM from each frame."
    )

    def check(self) -> None:
        super().check()
        if self.inner is not None and self.outer is not None and self.inner >= self.outer:
            raise InputError(f"--inner ({self.inner:g}) must be less than --outer ({self.outer:g})")


@dataclass(frozen=True, kw_only=True)
class SearchSettings(RegionSettings):
    mode: str | None = option(None, MODES, "Where references come from. Default: all possible.")
    movement: float | None = option(
        None,
        _PIXELS,
        f"How far a planet must have moved in a reference. Default: {DEFAULT_MOVEMENT:g} FWHM.",
    )
    exclusion_angle: float | None = option(
        None, number("DEG", 0, 180), "Least rotation of references at the target's wavelength."
    )
    no_residuals: bool = option(False, FLAG, "Leave the residual cube out of the product.")


@dataclass(frozen=True, kw_only=True)
class ReductionSettings(SearchSettings):
    annuli: int | None = option(
        None, count(1, 5000), f"Default: one for every {DEFAULT_ANNULUS_WIDTH:g} FWHM."
    )
    sectors: int = option(1, count(1, 360), "Sectors in each annulus.")
    max_refs: int | str = option("all", CAP, "Keep only the best correlated references.")
    mask: Triples = option(
        (), repeated(group(**_SOURCE, RADIUS=positive(""))), "Keep a known source out of the fit."
    )
    combine: str = option("mean", choice("mean", "median", "weighted"), "Over the turned frames.")
    solver: str = option("auto", choice("auto", "direct"), "'direct' solves each target afresh.")


@dataclass(frozen=True, kw_only=True)
class KlipSettings(ReductionSettings):
    """Subtract the starlight by Karhunen-Loève image processing."""

    command: ClassVar[str] = "klip"

    components: tuple[int, ...] = option(
        (20,), several(count(), "1,5,10"), "Component counts; each gives an image.", short="-k"
    )


@dataclass(frozen=True, kw_only=True)
class LociSettings(ReductionSettings):
    """Subtract the starlight by a locally optimal combination of images."""

    command: ClassVar[str] = "loci"

    inverse: str = option("ridge", choice("ridge", "svd", "eigen"), "How to invert the covariance.")
    tolerance: float = option(
        1e-5, number("T", 0, 1), "Ridge or cut-off over the largest eigenvalue; 0 for none."
    )
    optimization_margin: float = option(0.0, _PIXELS, "How far the fit reaches past each zone.")
    form: str = option("zero-mean", choice("zero-mean", "raw"), "'raw' keeps each frame's mean.")


@dataclass(frozen=True, kw_only=True)
class HotellingSettings(SearchSettings):
    """Search with the Hotelling observer: calibrated S/N and flux maps."""

    command: ClassVar[str] = "hotelling"

    movement: float | None = option(
        None, _PIXELS, "Leave out of a frame's statistics those where a planet has moved less."
    )
    patch_radius: tuple[float, ...] = option(
        (1.4, 3.0),
        several(number("", 0.5, 20), "FWHM,..."),
        "Patch radii, whose filters are averaged.",
    )
    covariance: str | None = option(None, FILE, "A library made by 'cov --kind pixels'.")
    condition_on: str | None = option(None, FILE_OR_KEYWORD, "Telemetry: a table or keywords.")
    spectrum: str | None = option(None, FILE, "The planet's relative flux in each channel.")
    threshold: float = _threshold()


@dataclass(frozen=True, kw_only=True)
class CovSettings(RegionSettings):
    """Write frame or pixel covariances; grow or trim a pixel library."""

    command: ClassVar[str] = "cov"

    inner: float | None = option(None, _PIXELS, "Least radius. Default: 0, or the library's.")
    outer: float | None = option(
        None, positive("PX", 1e5), "Radius to stop at. Default: every pixel, or the library's."
    )
    kind: str | None = option(
        None, choice("frames", "pixels"), "Default: frames; pixels with --add or --remove."
    )
    annuli: int = option(1, count(1, 5000), "Annuli of a frame covariance.")
    sectors: int = option(1, count(1, 360), "Sectors in each annulus.")
    add: tuple[str, ...] = option((), repeated(FILE), "Merge in an earlier pixel covariance.")
    remove: tuple[str, ...] = option((), repeated(FILE), "Subtract an earlier pixel covariance.")
    factor: str | None = option(
        None, choice("cholesky", "inverse-cholesky", "ldl", "inverse"), "Also write this factor."
    )
    against: str | None = option(
        None, FILE_OR_KEYWORD, "Telemetry to write the cross-covariance with: a table or keywords."
    )

    def check(self) -> None:
        super().check()
        if self.kind == "frames" and (self.add or self.remove or self.against):
            raise InputError("--add, --remove and --against need --kind pixels")
        if self.per_pixel and self.annuli * self.sectors > 1:
            raise InputError("a pixel covariance has one region: leave out --annuli and --sectors")

    @property
    def per_pixel(self) -> bool:
        return self.kind == "pixels" or bool(self.add or self.remove or self.against)


@dataclass(frozen=True, kw_only=True)
class InjectSettings(InputSettings):
    """Add planets to a sequence. The output needs no side files."""

    command: ClassVar[str] = "inject"

    at: Triples = option(
        (), repeated(group(**_SOURCE, FLUX=number("", -1e30, 1e30))), "A planet; FLUX times --psf."
    )
    spectrum: str | None = option(None, FILE, "The planets' relative flux in each channel.")

    def check(self) -> None:
        super().check()
        if not self.at:
            raise InputError("there is nothing to inject: give --at SEP PA FLUX")


@dataclass(frozen=True, kw_only=True)
class ProductSettings(Settings):
    product: str | None = option(None, FILE, "An earlier product.", argument=True)
    fwhm: float | None = _fwhm("Aperture diameter. Default: the product's.")
    pixel_scale: float | None = option(None, positive("MAS", 1e5), "Default: the product's.")

    def check(self) -> None:
        if not self.product:
            raise InputError(f"{self.command} needs a PRODUCT to work on")


@dataclass(frozen=True, kw_only=True)
class DetectSettings(ProductSettings):
    """Make the small-sample S/N map of a klip or loci product, and list candidates."""

    command: ClassVar[str] = "detect"

    threshold: float = _threshold()


@dataclass(frozen=True, kw_only=True)
class ContrastSettings(ProductSettings):
    """Measure a product's detection limits by repeating its reduction with injected planets."""

    command: ClassVar[str] = "contrast"

    psf: str | None = option(None, FILE, "The unocculted star. Default: the product's.")
    sigma: float = option(5.0, number("N", 1, 20), "The limit's Gaussian-equivalent significance.")
    star_flux: float = option(1.0, positive("F", 1e30), "The star's flux, in multiples of --psf.")
    transmission: str | None = option(
        None, FILE, "The coronagraph's: a table of separation (px) and transmission."
    )
    spectrum: str | None = option(None, FILE, "The planets' relative flux in each channel.")
    branches: int = option(6, count(1, 72), "Position angles to inject at, for each separation.")


@dataclass(frozen=True, kw_only=True)
class SimulateSettings(Settings):
    """Simulate a coronagraphic sequence with planets."""

    command: ClassVar[str] = "simulate"

    frames: int = option(60, count(1, 100_000), "Exposures.")
    size: int = option(101, count(16, 2048), "Width and height in pixels.")
    rotation: float = option(60.0, number("DEG", -720, 720), "Field rotation over the sequence.")
    wavelengths: tuple[float, ...] | None = option(
        None, several(number("", 0.1, 50), "1.0,1.1,1.2"), "Micrometres; makes a 4-D cube."
    )
    fwhm: float = option(4.0, number("PX", 2, 8), "At the shortest wavelength.")
    pixel_scale: float = option(10.0, positive("MAS", 1e5), "Milliarcseconds per pixel.")
    planet: Triples = option(
        (),
        repeated(group(**_SOURCE, CONTRAST=number("", 0, 1))),
        "Default: three planets, the faintest hidden by the speckles.",
    )
    no_planets: bool = option(False, FLAG, "Simulate the star alone.")
    photons: float = option(2e7, positive("N", 1e15), "The unocculted star's peak in a frame.")
    seed: int = option(0, count(0, 2**32), "Of the random numbers.")


COMMANDS: dict[str, type[Settings]] = {
    kind.command: kind
    for kind in (
        KlipSettings,
        LociSettings,
        HotellingSettings,
        DetectSettings,
        InjectSettings,
        ContrastSettings,
        CovSettings,
        SimulateSettings,
    )
}
