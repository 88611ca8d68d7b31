"""JSON: nested lists are arrays, and objects are groups of them."""

import json
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from vhetnet.bs_agent.readers.containers.csv_numbers import parse_number
from vhetnet.bs_agent.readers.halves import cartesian_order
from vhetnet.bs_agent.readers.stored import ItemCounter, Shape, StoredArray, in_memory
from vhetnet.common.basics.errors import InputError


def starts_like_one(text: str) -> bool:
    """A CSV file may start with a title in brackets, but not like this."""
    return re.match(r"\s*(\{\s*[\"'}]|\[\s*([\[{\"\]]|(-?\d[\d.eE+-]*|null|NaN)\s*,))", text[:1000]) is not None


def arrays(text: str, what: str) -> Iterator[StoredArray]:
    try:
        document = json.loads(text, object_pairs_hook=_object)
    except json.JSONDecodeError as error:
        if error.msg == "Extra data":
            raise InputError(
                f"{what} holds several JSON documents (JSON Lines), the second on line {error.lineno}; "
                "put them in one list, with commas between them"
            ) from None
        raise InputError(
            f"{what}, line {error.lineno}, column {error.colno}: this is not valid JSON ({error.msg}); write the file "
            'to its end, with text in double quotes, and complex values as "1+2j" or as "real" and "imag"'
        ) from None
    except _RepeatedKey as error:
        raise InputError(f"{what} has the key '{error!s:.60}' twice in one object; remove or rename one") from None
    yield from _walk(document, "", (), ItemCounter(what), 0)


class _RepeatedKey(Exception):
    pass


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any] | complex:
    """An object such as {"re": 1, "im": 2} is one complex number."""
    members: dict[str, Any] = {}
    for key, value in pairs:
        if key in members:
            raise _RepeatedKey(key)
        members[key] = value
    are_two_numbers = len(members) == 2 and all(each is None or type(each) in (int, float) for each in members.values())
    if are_two_numbers and (keys := cartesian_order(*members)):
        return complex(*(math.nan if members[key] is None else members[key] for key in keys))
    return members


def _walk(
    value: Any, name: str, cell_shapes: tuple[Shape, ...], counter: ItemCounter, depth: int
) -> Iterator[StoredArray]:
    counter.count(depth)
    if isinstance(value, dict):
        for key, member in value.items():
            yield from _walk(member, f"{name}.{key}" if name else key, cell_shapes, counter, depth + 1)
        return
    shape, leaves = _flattened(value)
    if any(isinstance(leaf, list | dict) for leaf in leaves):  # objects, or lists of different lengths
        for position, member in enumerate(value):
            yield from _walk(member, f"{name}[{position}]", (*cell_shapes, (len(value),)), counter, depth + 1)
        return
    numbers = [_number(leaf) for leaf in leaves]
    is_text = bool(leaves) and all(isinstance(leaf, str) for leaf in leaves)
    if None not in numbers:
        array = in_memory(name, np.array(numbers).reshape(shape), cell_shapes=cell_shapes)
    elif is_text and not any(isinstance(number, complex) for number in numbers):
        array = StoredArray(name, shape, "text", cell_shapes=cell_shapes)
    else:
        array = StoredArray(name, shape, f"the value {json.dumps(leaves[numbers.index(None)]):.40}, which is no number")
    yield replace(array, text=leaves.copy) if is_text and not array.is_complex else array


def _flattened(value: Any) -> tuple[Shape, list[Any]]:
    """The lengths of nested lists, as deep as they are regular, and what lies below that."""
    shape, level = [], [value]
    while level and all(isinstance(item, list) and len(item) == len(level[0]) for item in level):
        shape.append(len(level[0]))
        level = [member for item in level for member in item]
    return tuple(shape), level


def _number(leaf: Any) -> float | complex | None:
    """null is a missing value, and text may spell a number as in CSV."""
    if leaf is None:
        return math.nan
    if isinstance(leaf, str):
        return parse_number(leaf.strip())
    if isinstance(leaf, bool):
        return None
    return leaf if isinstance(leaf, complex) else float(leaf)
