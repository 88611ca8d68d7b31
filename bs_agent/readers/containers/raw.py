"""Raw complex64 with a stated shape, as GNU Radio's file sink and NumPy's `tofile` write it."""

import math
import os
from collections.abc import Iterator
from functools import partial
from typing import IO

import numpy as np

from vhetnet.bs_agent.readers.containers.flat import gather, row_major_strides
from vhetnet.bs_agent.readers.stored import Shape, StoredArray, shape_text, typed
from vhetnet.common.basics.errors import InputError
from vhetnet.common.settings.csi import ANY_LENGTH

SAMPLE = np.dtype("<c8")


def arrays(file: IO[bytes], stated: Shape, what: str) -> Iterator[StoredArray]:
    size = file.seek(0, os.SEEK_END)
    fixed = tuple(length for length in stated if length != ANY_LENGTH)
    frame_bytes = math.prod(fixed) * SAMPLE.itemsize
    frames, rest = divmod(size, frame_bytes)
    if rest:
        raise InputError(
            f"{what} has {size} bytes, which is no multiple of the {frame_bytes} that {shape_text(fixed)} complex64 "
            f"values take; check `shape`, or cut an unfinished recording to {frames * frame_bytes} bytes"
        )
    if frames != 1 and ANY_LENGTH not in stated:
        raise InputError(
            f"{what} holds {frames} arrays of {shape_text(fixed)} complex64 values; for a recording set "
            f'`shape = {[ANY_LENGTH, *fixed]}` and start `axes` with "snapshot"'
        )
    shape = tuple(frames if length == ANY_LENGTH else length for length in stated)
    yield typed("", shape, SAMPLE, partial(gather, file, 0, SAMPLE, row_major_strides(shape, SAMPLE.itemsize)))
