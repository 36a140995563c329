"""Coronagraphic sequences from Fourier optics.

Three phase screens cross a circular pupil: static aberrations, slowly drifting ones, and what
adaptive optics leaves of frozen turbulence that the wind blows past. The coronagraph removes most
of the field's mean. Planets lie outside its mask, so each is the unocculted PSF times a contrast.
"""

from collections.abc import Iterator

import numpy as np

from psfcli.arrays import Array
from psfcli.geometry.sky import Field
from psfcli.settings.commands import SimulateSettings, Triples

_FWHM_PER_RESOLUTION = 1.029  # of an Airy pattern, in λ/D
_STATIC, _SLOW, _WIND = 0.22, 0.07, 0.09  # radians RMS at the shortest wavelength
_SLOW_LIFETIME = 0.4  # of the sequence
_SNAPSHOTS = 4  # of the turbulence in one exposure
_WIND_STEP = 0.11  # pupil diameters between snapshots
_WIND_MEMORY = 0.9  # turbulence also boils: its correlation between snapshots
_WIND_DIRECTION = 0.6  # radians from +x
_LEAK = 0.02  # of the field's mean, through the coronagraph
_BACKGROUND = 60  # photons a pixel


class Telescope:
    def __init__(self, settings: SimulateSettings) -> None:
        self.settings = settings
        size = settings.size
        self.field = Field((size, size), (float(size // 2), float(size // 2)))
        self.angles = np.linspace(-0.5, 0.5, settings.frames) * settings.rotation
        wavelengths = np.array(settings.wavelengths or [1.0])
        self._stretch = wavelengths / wavelengths.min()
        self._resolution = settings.fwhm / _FWHM_PER_RESOLUTION
        # Enough samples across the pupil that the image does not repeat within the frame.
        samples = max(24, int(1.5 * size / self._resolution))
        self._across = (np.arange(samples) + 0.5) / samples - 0.5
        self._pupil = np.hypot(*np.meshgrid(self._across, self._across)) <= 0.5

    @property
    def planets(self) -> Triples:
        """(separation, position angle, contrast)."""
        if self.settings.no_planets:
            return ()
        reach = self.field.inscribed_radius
        usual = (
            (0.76 * reach, 40.0, 3e-4),
            (0.56 * reach, 250.0, 1.5e-4),
            (0.4 * reach, 180.0, 8e-5),
        )
        return self.settings.planet or tuple(
            (round(r, 1), pa, contrast) for r, pa, contrast in usual
        )

    def _image(self, field: Array, stretch: float, x: Array, y: Array) -> Array:
        """Photons at offsets `x` and `y` from the axis. Every wavelength carries the same total."""
        phase = -2j * np.pi * self._across / (self._resolution * stretch)
        across, down = (np.exp(np.outer(offsets, phase)).astype(np.complex64) for offsets in (x, y))
        amplitude = down @ field.astype(np.complex64) @ across.T / self._pupil.sum()
        return self.settings.photons / stretch**2 * np.abs(amplitude) ** 2

    def psf(self) -> Array:
        """The unocculted star (wavelength, y, x)."""
        half = int(4 * self.settings.fwhm * self._stretch.max())
        offsets = np.arange(-half, half + 1)
        return np.array(
            [self._image(self._pupil, stretch, offsets, offsets) for stretch in self._stretch]
        )

    def exposures(self) -> Iterator[Array]:
        """Each exposure (wavelength, y, x) in turn, in photons above the background."""
        rng = np.random.default_rng(self.settings.seed)
        noise = np.random.default_rng([self.settings.seed, 1])
        pixels, center = np.arange(self.settings.size), self.field.center[0]
        for angle, phases in zip(self.angles, self._phases(rng)):
            planes = []
            for stretch in self._stretch:
                fields = self._pupil * np.exp(1j * phases / stretch)
                fields -= (
                    (1 - _LEAK) * self._pupil * fields[:, self._pupil].mean(axis=1)[:, None, None]
                )
                plane = self._image(fields, stretch, pixels - center, pixels - center).mean(axis=0)
                for separation, position_angle, contrast in self.planets:
                    x, y = self.field.track(separation, position_angle, np.array([angle]))[0]
                    plane += contrast * self._image(self._pupil, stretch, pixels - x, pixels - y)
                planes.append(noise.poisson(plane + _BACKGROUND) - _BACKGROUND)
            yield np.array(planes, np.float32)

    def _phases(self, rng: np.random.Generator) -> Iterator[Array]:
        """Each exposure's phase snapshots (n, y, x), from screens twice the pupil's size."""
        samples = len(self._across)
        fx, fy = np.meshgrid(*[np.fft.fftfreq(2 * samples, 1 / samples)] * 2)  # cycles per pupil
        along = fx * np.cos(_WIND_DIRECTION) + fy * np.sin(_WIND_DIRECTION)
        polish = 1 / (np.hypot(fx, fy) + 2)
        # A servo's lag passes turbulence in proportion to its frequency along the wind.
        lag = (np.abs(along) + 1) / (fx**2 + fy**2 + 9) ** (11 / 12)

        def spectrum(shape: Array, rms: float) -> Array:
            white = rng.normal(size=shape.shape) + 1j * rng.normal(size=shape.shape)
            return white * shape * (rms / np.linalg.norm(shape))

        static, slow, wind = (
            spectrum(polish, _STATIC),
            spectrum(polish, _SLOW),
            spectrum(lag, _WIND),
        )
        memory = np.exp(-1 / (_SLOW_LIFETIME * self.settings.frames))
        blow = _WIND_MEMORY * np.exp(-2j * np.pi * along * _WIND_STEP)
        while True:
            slow = memory * slow + np.sqrt(1 - memory**2) * spectrum(polish, _SLOW)
            snapshots = []
            for _ in range(_SNAPSHOTS):
                wind = blow * wind + np.sqrt(1 - _WIND_MEMORY**2) * spectrum(lag, _WIND)
                snapshots.append(np.fft.fft2(static + slow + wind).real[:samples, :samples])
            yield np.array(snapshots)
