"""A likely layout for a stored array. It is only ever suggested: reading a channel does not guess."""

from typing import Any

from vhetnet.bs_agent.readers.axes import Axes, labelled_axes
from vhetnet.bs_agent.readers.stored import Stored

_TOOLS: dict[int, tuple[str, Axes]] = {
    6: ("Sionna RT", ("user", 0, 0, "antenna", "snapshot", "subcarrier")),
    7: ("Sionna's OFDM channel", ("snapshot", "user", 0, 0, "antenna", 0, "subcarrier")),
}


def guess_settings(stored: Stored, users: int | None) -> tuple[dict[str, Any], list[str]]:
    """The `axes` and `allow_real` that the array seems to need, and a sentence on each guess."""
    shape, notes = list(stored.shape), []
    axes = labelled_axes(stored)
    if axes:
        notes.append("The order of the axes comes from the file's labels.")
    else:
        ends = (0, len(shape) - 1) if len(shape) > 2 and not stored.is_complex else ()
        part = next((n for n in ends if shape[n] == 2), None)
        if part is not None:
            del shape[part]
            notes.append(f'Guessed that entry {part + 1} of axes, "part", holds the real and the imaginary part.')
        axes, note = _by_lengths(shape, users)
        notes.append(note)
        if part is not None:
            axes = (*axes[:part], "part", *axes[part:])
    notes += [
        f'Entry {n + 1} of axes picks index 0 of {length}; choose another, or name it "subcarrier" or "snapshot".'
        for n, (axis, length) in enumerate(zip(axes, stored.shape, strict=True))
        if axis == 0 and length > 1
    ]
    settings: dict[str, Any] = {} if axes == ("antenna", "user") else {"axes": axes}
    if not stored.is_complex and "part" not in axes:
        settings["allow_real"] = True
        notes.append("The array has only real numbers. Keep allow_real only if no imaginary parts or phases were lost.")
    return settings, notes


def _by_lengths(shape: list[int], users: int | None) -> tuple[Axes, str]:
    if len(shape) in _TOOLS:
        tool, layout = _TOOLS[len(shape)]
        if users in (None, shape[layout.index("user")]):
            pairs = zip(layout, shape, strict=True)
            axes = tuple(0 if length == 1 and axis not in ("antenna", "user") else axis for axis, length in pairs)
            return axes, f"Guessed the axes of {tool} from their number."
    order = sorted(range(len(shape)), key=lambda n: shape[n] == 1) if len(shape) > 2 else list(range(len(shape)))
    matches = [n for n in order if shape[n] == users]
    if matches:
        user = order[1] if len(order) > 1 and order[1] in matches else matches[0]
        named = {user: "user"} | dict.fromkeys([n for n in order if n != user][:1], "antenna")
        note = f"Guessed the axes from --users {users}."
        if len(matches) > 1 and users != 1:
            note = f"Guessed the axes: {len(matches)} of them have length {users}, so check which holds the users."
    else:
        first = order[:2] if len(shape) == 2 else sorted(order[:2], key=lambda n: -shape[n])
        named = dict(zip(first, ("antenna", "user"), strict=False))
        note = "Guessed which axes hold the antennas and the users; --users N checks that."
    return tuple(named.get(n, 0) for n in range(len(shape))), note
