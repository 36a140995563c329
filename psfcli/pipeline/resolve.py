"""Fill in the defaults that depend on the data, and refuse settings that the data cannot meet."""

import dataclasses
from typing import Any, TypeVar

from psfcli.errors import InputError
from psfcli.geometry.sky import total_rotation
from psfcli.observation import Observation
from psfcli.runtime.context import Context
from psfcli.settings import commands
from psfcli.settings.commands import ReductionSettings, SearchSettings

Search = TypeVar("Search", bound=SearchSettings)

_STILL = 1e-6  # degrees


def resolve_mode(mode: str | None, observation: Observation) -> str:
    rotation = total_rotation(observation.angles)
    lacking = {
        "adi": "there is one frame"
        if observation.exposures == 1
        else "the angles are constant, so the field does not rotate",
        "sdi": "there is one wavelength",
        "rdi": "there is no reference library",
    }
    remedies = {
        "adi": "check --angles",
        "sdi": "give a spectral cube and --wavelengths",
        "rdi": "give --reference",
    }
    allows = {
        "adi": rotation > _STILL,
        "sdi": observation.channels > 1,
        "rdi": observation.library is not None,
    }
    possible = [name for name, allowed in allows.items() if allowed]
    if not possible:
        raise InputError(
            f"no frame can be a reference: {lacking['adi']}, and there are no other wavelengths. "
            "Check --angles, or give --reference for --mode rdi"
        )
    asked = mode.split("+") if mode else possible
    for name in asked:
        # Without rotation ADI adds nothing to another mode, but does no harm.
        if not allows[name] and (name != "adi" or len(asked) == 1):
            raise InputError(
                f"--mode {name} cannot work: {lacking[name]}. Use --mode {'+'.join(possible)}, "
                f"or {remedies[name]}"
            )
    return "+".join(asked)


def resolve(settings: Search, observation: Observation, context: Context) -> Search:
    """Settings with nothing left to choose."""
    known = settings.fwhm or observation.fwhm
    mode = resolve_mode(settings.mode, observation)
    chosen: dict[str, Any] = {"mode": mode, "fwhm": known}
    guessed = []

    def in_fwhm(key: str, factor: float) -> float:
        if not known:
            guessed.append(f"--{key}")
        return round(factor * (known or commands.FALLBACK_FWHM), 3)

    outer = chosen["outer"] = settings.outer or observation.field.inscribed_radius
    inner = chosen["inner"] = (
        in_fwhm("inner", commands.DEFAULT_INNER) if settings.inner is None else settings.inner
    )
    if inner >= outer:
        raise InputError(
            f"--inner ({inner:g}) must be less than --outer ({outer:g}). Set them, or check "
            "--center and --fwhm"
        )
    if isinstance(settings, ReductionSettings):
        if settings.annuli is None:
            chosen["annuli"] = max(
                1, round((outer - inner) / in_fwhm("annuli", commands.DEFAULT_ANNULUS_WIDTH))
            )
        if settings.movement is None:
            no_need = mode == "rdi" or (settings.exclusion_angle is not None and "sdi" not in mode)
            chosen["movement"] = 0 if no_need else in_fwhm("movement", commands.DEFAULT_MOVEMENT)
    if guessed:
        context.warn(
            f"the FWHM is unknown: {commands.FALLBACK_FWHM:g} px was assumed to choose "
            f"{', '.join(guessed)}; give --fwhm or --psf"
        )
    if observation.library is not None and "rdi" not in mode:
        context.warn(
            f"the {len(observation.library)} reference frames are not used in --mode {mode}"
        )
    return dataclasses.replace(settings, **chosen)
