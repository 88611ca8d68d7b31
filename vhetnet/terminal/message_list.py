"""The messages of wire.jsonl one by one, also with their values."""

import json
import sys
import time
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from rich.cells import cell_len

from vhetnet.common.basics.words import counted, plain
from vhetnet.coordinator.records.logs import Line
from vhetnet.terminal.byte_log import csv_text
from vhetnet.terminal.message_values import UNITS, Quantity, quantities

WIDTHS = {"time": 12, "epoch": 6, "round": 6, "station": 12, "direction": 10, "kind": 11, "phase": 13, "scalars": 8}
WIDTHS |= {"payload_bytes": 14, "wire_bytes": 10}
WHICH_MESSAGE = "time", "epoch", "round", "station", "direction", "kind"
LINE_LETTERS = 120


def message_texts(lines: Iterable[Line], form: str, values: bool) -> Iterator[str]:
    """A heading, and then each message as it comes."""
    yield _heading(form, values)
    if values and form == "table":
        yield from _paragraphs(lines)
    else:
        yield from (_message_text(line, form, values) for line in lines)


def _heading(form: str, values: bool) -> str:
    if form == "csv":
        return csv_text([[*WHICH_MESSAGE, "name", "symbol", "index", "value", "imaginary"] if values else WIDTHS])
    if form == "table":
        return f"{UNITS}\n" if values else _in_columns(list(WIDTHS))
    return ""


def _message_text(line: Line, form: str, values: bool) -> str:
    """In JSON a message is one line. In CSV it is a row, or with `values` a row for each number."""
    if form == "json":
        record = {key: value for key, value in line.items() if key != "payload"}
        if values:
            record["values"] = {each.name: _as_json(each.value) for each in quantities(line)}
        return json.dumps(record) + "\n"
    if form == "csv":
        return csv_text(_rows(line) if values else [[line[key] for key in WIDTHS]])
    clock = time.strftime("%H:%M:%S", time.localtime(line["time"])) + f"{line['time'] % 1:.6f}"[1:5]
    return _in_columns([clock if key == "time" else line[key] for key in WIDTHS])


def _in_columns(cells: list[Any]) -> str:
    texts = ("-" if cell is None else plain(str(cell)) for cell in cells)
    return " ".join(f"{text:{width}}" for text, width in zip(texts, WIDTHS.values(), strict=True)).rstrip() + "\n"


def _as_json(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return value
    return (
        {"real": value.real.tolist(), "imaginary": value.imag.tolist()} if value.dtype.kind == "c" else value.tolist()
    )


def _rows(line: Line) -> Iterator[list[Any]]:
    which = [line[key] for key in WHICH_MESSAGE]
    for name, symbol, value in quantities(line):
        if not isinstance(value, np.ndarray):
            yield [*which, name, symbol, None, value, None]
            continue
        for index, entry in zip(np.ndindex(value.shape), value.ravel().tolist(), strict=True):
            imaginary = entry.imag if isinstance(entry, complex) else None
            yield [*which, name, symbol, " ".join(map(str, index)), entry.real, imaginary]


def _paragraphs(lines: Iterable[Line]) -> Iterator[str]:
    """A legend stands under the first message that needs it."""
    explained: set[str] = set()
    for line in lines:
        found = quantities(line)
        yield _paragraph(line, found)
        for each in found:
            if each.legend is not None and each.legend not in explained:
                explained.add(each.legend)
                yield f"{each.legend}\n"


def _paragraph(line: Line, found: list[Quantity]) -> str:
    when = f"epoch {line['epoch']}" + ("" if line["round"] is None else f", round {line['round']}")
    way = f"{'from' if line['direction'] == 'up' else 'to'} {plain(line['station'] or 'an unknown peer')}"
    size = f"{counted(line['scalars'], 'scalar')} in {counted(line['wire_bytes'], 'byte')}"
    width = max((cell_len(_label(each)) for each in found), default=0)
    return "\n".join([f"\n{when}, {way}: {line['kind']}, {size}", *(_entry(each, width) for each in found)]) + "\n"


def _label(quantity: Quantity) -> str:
    return plain(f"{quantity.symbol} ({quantity.name})" if quantity.symbol else quantity.name)


def _entry(quantity: Quantity, width: int) -> str:
    label, value = _label(quantity), quantity.value
    start = f"  {label}{' ' * (width - cell_len(label))}  "
    if not isinstance(value, np.ndarray):
        return start + plain(str(value))
    shown = value[0] if value.shape[:1] == (1,) else value  # one subcarrier needs no axis
    digits = "{:.6g}".format
    return start + np.array2string(
        np.asarray(shown),
        LINE_LETTERS,
        prefix=" " * cell_len(start),
        threshold=sys.maxsize,
        formatter={"float_kind": digits, "complex_kind": digits},
    )
