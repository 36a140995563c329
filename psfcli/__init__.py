"""Fast KLIP, LOCI and Hotelling-observer searches for exoplanets.

The names in `__all__`, and those of `psfcli.covariance`, are the public API. Nothing else is.
"""

import importlib
from typing import TYPE_CHECKING, Any

from psfcli.errors import InputError, PsfcliError
from psfcli.version import __version__

if TYPE_CHECKING:
    from psfcli.api import info, load, reduce, run
    from psfcli.observation import Observation
    from psfcli.pipeline.outcome import Outcome
    from psfcli.pipeline.reduction import Reduction
    from psfcli.settings.commands import (
        ContrastSettings,
        CovSettings,
        DetectSettings,
        HotellingSettings,
        InjectSettings,
        InputSettings,
        KlipSettings,
        LociSettings,
        SimulateSettings,
    )

__all__ = [
    "ContrastSettings",
    "CovSettings",
    "DetectSettings",
    "HotellingSettings",
    "InjectSettings",
    "InputError",
    "InputSettings",
    "KlipSettings",
    "LociSettings",
    "Observation",
    "Outcome",
    "PsfcliError",
    "Reduction",
    "SimulateSettings",
    "__version__",
    "info",
    "load",
    "reduce",
    "run",
]

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        """The rest load on first use, so that `psfcli --help` answers at once."""
        if name not in __all__:
            raise AttributeError(f"module 'psfcli' has no attribute {name!r}")
        module = "settings.commands" if name.endswith("Settings") else "api"
        return getattr(importlib.import_module(f"psfcli.{module}"), name)
