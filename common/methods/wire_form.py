"""The form in which a declared array travels."""

from collections.abc import Mapping

from vhetnet.common.basics.arrays import Array
from vhetnet.common.methods.base import Declaration
from vhetnet.common.methods.declarations import INTEGERS, Sizes, as_declared
from vhetnet.common.wire.quantizer import Quantizer


def for_the_wire(
    arrays: object, declared: Mapping[str, Declaration], sizes: Sizes, quantizer: Quantizer
) -> list[tuple[str, Array]]:
    """A message's `arrays`, or a `ValueError` that says how one departs from its declaration."""
    checked = as_declared(arrays, declared, sizes)
    return [(name, _rounded(array, declared[name], quantizer)) for name, array in checked.items()]


def _rounded(array: Array, declaration: Declaration, quantizer: Quantizer) -> Array:
    if declaration[0] in INTEGERS:
        return array.astype(INTEGERS[declaration[0]])
    return (
        quantizer.prices(array) if declaration[0] == "log" and array.size and array.ndim else quantizer.rounded(array)
    )
