"""`vhetnet inspect`: what a channel file holds, and the `csi` line that reads it."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from vhetnet.common.errors import InputError

if TYPE_CHECKING:
    from vhetnet.bs_agent.readers.stored import Stored

_MOST_LISTED = 200


def inspect(
    file: Annotated[Path, typer.Argument(help="A channel file: .npy, .npz, MAT, HDF5, NetCDF or CSV.")],
    users: Annotated[int | None, typer.Option(min=1, help="The number of users, to help guess the axes.")] = None,
    variable: Annotated[str | None, typer.Option(help="The array to write the csi line for.")] = None,
    phase_unit: Annotated[str | None, typer.Option(help="rad or deg, for phases that the file does not mark.")] = None,
) -> None:
    """List the arrays of a channel file, and print a csi line to paste into a scenario."""
    from vhetnet.bs_agent.readers.axes import arrange_stored
    from vhetnet.bs_agent.readers.formats import open_arrays
    from vhetnet.bs_agent.readers.guess import guess_settings
    from vhetnet.bs_agent.readers.stored import toml_text
    from vhetnet.bs_agent.readers.variables import candidates, choose
    from vhetnet.common.settings.csi import Csi

    unit = phase_unit.strip().lower() if phase_unit else None
    if unit not in (None, "rad", "deg"):
        raise InputError(f"--phase-unit is rad or deg, not '{phase_unit}'")
    settings: dict[str, Any] = {"file": str(file.parent.resolve() / file.name)} | ({"phase_unit": unit} if unit else {})
    with open_arrays(file, unit) as (kind, found):
        arrays = list(found)
        possible = candidates(arrays, False, unit, str(file))
        _say(f"{file}: {kind}")
        _list(arrays + [array for array in possible if array.parts])

        notes = []
        if variable is None and possible:
            stored = max(possible, key=lambda array: (users in array.shape, array.size))
            if len(possible) > 1:
                notes.append(f"Guessed '{stored.name}' among {len(possible)} candidates; --variable picks another.")
        else:
            pair = next((array for array in possible if array.parts and variable in (array.name, *array.parts)), None)
            stored = pair or choose(arrays, Csi(**settings, variable=variable), str(file))
        if stored.name:
            settings["variable"] = stored.parts or stored.name
        layout, guesses = guess_settings(stored, users)
        settings |= layout
        channel = arrange_stored(
            stored, Csi(**settings), users, f"'{stored.name}' in {file}" if stored.name else str(file)
        )

    snapshots, subcarriers, antennas, count = channel.values.shape
    sizes = f"{antennas} antennas x {count} users"
    sizes += (
        f", {subcarriers} subcarriers" * channel.has_subcarriers + f", {snapshots} snapshots" * channel.has_snapshots
    )
    _say(f"\nThis line reads {sizes}:\n")
    pairs = ", ".join(f"{key} = {toml_text(value)}" for key, value in settings.items())
    typer.echo(f"csi = {{ {pairs} }}\n" if len(settings) > 1 else f"csi = {toml_text(settings['file'])}\n")
    if silent := [str(n) for n in range(count) if not channel.values[..., n].any()]:
        guesses.append(f"These users (counted from 0) have no link to this station: {', '.join(silent)}.")
    for note in notes + guesses:
        _say(note)
    _say('A file does not show its convention. The default is "hermitian": the user receives h^H w.')
    _say('For y = Hx, as simulators and channel estimators store it, write csi = { ..., convention = "hx" }.')


def _say(text: str) -> None:
    """Print names from a file as they are, except for characters that would steer the terminal."""
    typer.echo("".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text))


def _list(arrays: list["Stored"]) -> None:
    from vhetnet.bs_agent.readers.stored import shape_text

    shown = arrays if len(arrays) <= _MOST_LISTED else sorted(arrays, key=lambda a: not a.is_complex)[:_MOST_LISTED]
    rows = [("array", "shape", "type", "gain of the entries")]
    rows += [(array.name or "(unnamed)", shape_text(array.shape), array.type, _gains(array)) for array in shown]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        _say("  " + "  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    if len(shown) < len(arrays):
        _say(f"  and {len(arrays) - len(shown)} more")
    for array in shown:
        if array.note:
            _say(f"  {array.note}")


def _gains(array: "Stored") -> str:
    """The range of 20·log10|h| over the entries that are finite and not zero, and a count of the others."""
    import numpy as np

    from vhetnet.common.limits import MAX_ENTRIES

    if array.load is None or array.size == 0:
        return ""
    if array.size > MAX_ENTRIES:
        return f"over the limit of {MAX_ENTRIES} entries"
    try:
        with np.errstate(all="ignore"):
            values = np.ravel(array.load((slice(None),) * len(array.shape)))
            amplitudes = np.abs(values if array.is_complex else values.astype(float))
    except InputError as error:
        return str(error)
    finite = amplitudes[np.isfinite(amplitudes)]
    heard = finite[finite > 0]
    facts = [f"{20 * np.log10(heard.min()):.1f} to {20 * np.log10(heard.max()):.1f} dB"] if heard.size else []
    for count, name in ((finite.size - heard.size, "zero"), (amplitudes.size - finite.size, "NaN or infinite")):
        if count:
            facts.append(f"{count} {name}")
    return ", ".join(facts)
