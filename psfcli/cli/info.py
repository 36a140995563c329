"""`psfcli info`."""

import json
from collections import Counter
from typing import Any

import click

from psfcli.cli.display import short_path, show_table, show_warnings
from psfcli.cli.failures import debug_option, reporting_errors
from psfcli.cli.options import parameters
from psfcli.settings.commands import InputSettings


@click.command(params=parameters(InputSettings, local=False), help=InputSettings.__doc__)
@click.option("--json", "as_json", is_flag=True, help="Print everything as JSON.")
@debug_option
def info(as_json: bool, **values: Any) -> None:
    with reporting_errors():
        settings = InputSettings(**values)
        from psfcli.pipeline.info import describe_inputs

        found = describe_inputs(settings)
    if as_json:
        click.echo(json.dumps(found, indent=2))
    else:
        _show(found)
    show_warnings(found["warnings"])


def _show(found: dict[str, Any]) -> None:
    def span(values: list[float] | None, unit: str) -> str | None:
        return f"first {values[0]:.5g}{unit}, last {values[-1]:.5g}{unit}" if values else None

    values = {
        "instrument": found["instrument"],
        "target": found["target"],
        "filter": found["filter"],
        "files": ", ".join(
            f"{count} {role}" for role, count in Counter(found["files"].values()).items()
        ),
        "frames": f"{found['frames']} of {found['shape'][1]} x {found['shape'][0]}",
        "channels": found["channels"],
        "reference_frames": found["reference_frames"],
        "angles": span(found["angles"], "°"),
        "rotation": None if found["rotation"] is None else f"{found['rotation']:.2f}°",
        "mirrored": "yes" if found["mirrored"] else "no",
        "wavelengths": span(found["wavelengths"], " µm"),
        "center": "({:.2f}, {:.2f})".format(*found["center"]),
        "pixel_scale": found["pixel_scale"] and f"{found['pixel_scale']:.5g} mas",
        "fwhm": found["fwhm"] and f"{found['fwhm']:.2f} px",
    }
    rows = [
        (key.replace("_", " "), "-" if v is None else v, found["origins"].get(key, ""))
        for key, v in values.items()
    ]
    show_table(("Item", "Value", "From"), rows)
    if found["references_by_radius"]:
        click.echo(f"\nReferences of a frame at --movement {found['movement']:.2g}")
        rows = [
            (f"{row['radius']:.1f}", row["fewest"], row["most"])
            for row in found["references_by_radius"]
        ]
        show_table(("Radius (px)", "Fewest", "Most"), rows)
    if found["set_aside"]:
        click.echo()
        show_table(
            ("Set aside", "Why"),
            [(short_path(path), why) for path, why in found["set_aside"].items()],
        )
