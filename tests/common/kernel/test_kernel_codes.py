"""The codes on every path: against a decoder that was written from docs/protocol.md, and under hostile bytes."""

import math
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_support import cases, needs_kernel, seeded
from numpy.testing import assert_array_equal
from support import gaussian

from vhetnet.common import kernel
from vhetnet.common.maths.target_rounding import MOST_MULTIPLE, Multiples
from vhetnet.common.wire.coded_array import decoded
from vhetnet.common.wire.coded_logarithms import coded_logarithms
from vhetnet.common.wire.coded_matrices import coded_factor, coded_multiples

MANTISSAS = [round(Decimal(2) ** (16 + Decimal(n) / 256)) for n in range(256)]


class Refused(Exception):
    pass


def require(condition):
    if not condition:
        raise Refused


class Bits:
    def __init__(self, data):
        self.text, self.read = "".join(f"{byte:08b}" for byte in data), 0

    def number(self, width):
        self.read += width
        require(self.read <= len(self.text))
        return int("0" + self.text[self.read - width : self.read], 2)

    def list(self, count):
        base, width = self.number(16) - 32768, self.number(4)
        return [base + self.number(width) for _ in range(count)]

    def zeros(self):
        count = 0
        while not self.number(1):
            count += 1
        return count


def power(level):
    return math.ldexp(MANTISSAS[level % 256], level // 256 - 16)


def log_by_the_page(data, shape):
    width, rows, values = data[0], math.prod(shape[:-1]), []
    require(4 <= width <= 16 and len(data) == 1 + 3 * rows + math.ceil(math.prod(shape) * width / 8))
    bits = Bits(data[1 + 3 * rows :])
    for row in range(rows):
        top, shift = int.from_bytes(data[1 + 3 * row : 3 + 3 * row], "little", signed=True), data[3 + 3 * row]
        require(shift <= 12)
        for code in (bits.number(width) for _ in range(shape[-1])):
            level = (top - (2**width - 1 - code)) * 2**shift
            require(not code or abs(level) <= 28672)
            values.append(power(level) if code else 0.0)
    return np.reshape(values, shape)


def rice_by_the_page(data, shape):
    (lanes, lines, places), bits = shape, Bits(data)
    hollow = bits.number(1)
    p, q, m, a, b = (np.reshape(bits.list(lanes * n), (lanes, n)) for n in (lines, places, lines, lines, places))
    require(max(abs(p).max(), abs(q).max()) <= 224 and 0 <= m.min() <= m.max() <= 2 * places)
    sent = [(lane, i, n) for lane, i in np.ndindex(m.shape) for n in range(m[lane, i]) if not (hollow and n // 2 == i)]
    parts = np.zeros((lanes, lines, 2 * places))
    for (lane, i, n), y in zip(sent, [bits.zeros() for _ in sent], strict=True):
        k = min(max(int(a[lane, i] + b[lane, n // 2]), 0), 36)
        z = y * 2**k + bits.number(k)
        require(z < 2**37 - 1)
        parts[lane, i, n] = power(128 * int(p[lane, i] + q[lane, n // 2])) * ((z + 1) // 2 if z % 2 else -(z // 2))
    require(len(data) == math.ceil(max(bits.read, math.prod(shape)) / 8))
    return parts.view(complex)


def by_the_page(code, shape, data):
    """The values as bytes, or None if the page forbids this array."""
    try:
        require(0 < math.prod(shape) <= 8 * len(data))
        return {"log": log_by_the_page, "rice": rice_by_the_page}[code](data, shape).tobytes()
    except Refused:
        return None


def on_every_path(function):
    found = []
    for path in kernel.paths():
        with kernel.using(path):
            found.append(function())
    return found


def by_the_product(code, shape, data):
    try:
        return decoded(code, data, shape).tobytes()
    except ValueError as error:
        assert "array" in str(error) or "log" in str(error)
        return None


def assert_all_decode_it_alike(array):
    """To the last bit, and as the sender holds it."""
    assert by_the_page(*array.wire_form) == array.tobytes()
    assert set(on_every_path(lambda: by_the_product(*array.wire_form))) == {array.tobytes()}


@st.composite
def multiples(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1 << 32)))
    lanes, lines, places = rng.integers(1, [4, 10, 10])
    sizes = 2 ** (rng.uniform(-3, draw(st.sampled_from([0, 6, 45])), (lanes, lines, 1)) + rng.normal(0, 2, places))
    numbers = gaussian(rng, lanes, lines, places) * sizes * (rng.random((lanes, lines, places)) < rng.random() * 2)
    numbers = (np.rint(numbers.view(float)).clip(-MOST_MULTIPLE, MOST_MULTIPLE) + 0.0).view(complex)
    if hollow := draw(st.booleans()):
        numbers[:, np.eye(lines, places, dtype=bool)] = 0
    most = draw(st.sampled_from([0, 9, 224]))
    return Multiples(numbers, *(rng.integers(-most, most + 1, (lanes, n)) for n in (lines, places))), hollow


@st.composite
def rows(draw):
    rng = np.random.default_rng(draw(st.integers(0, 1 << 32)))
    shape = tuple(rng.integers(1, 7, rng.integers(1, 4)).tolist())
    octaves = draw(st.sampled_from([0, 1, 10, 100]))
    return 2 ** rng.uniform(-octaves, octaves, shape) * rng.choice([1, 1, 1, 1, 0, -1], shape), draw(st.integers(4, 16))


@seeded
@given(multiples())
def test_multiples_arrive_as_they_are_and_every_path_sends_the_same_bytes(case):
    sent = on_every_path(lambda: coded_multiples(*case))
    assert all(each.wire_form == sent[0].wire_form and each.tobytes() == case[0].values().tobytes() for each in sent)
    assert_all_decode_it_alike(sent[0])


@seeded
@given(rows())
def test_logarithms_are_as_fine_as_their_range_allows_and_rounding_again_changes_nothing(case):
    values, bits = case
    for sent in on_every_path(lambda: coded_logarithms(values, bits)):
        assert_array_equal(sent > 0, values > 0)
        octaves = np.log2(np.where(values > 0, values, 1))
        span = octaves.max(-1, where=values > 0, initial=-200) - octaves.min(-1, where=values > 0, initial=200)
        missed = np.abs(np.log2(np.where(values > 0, sent, 1)) - octaves)
        assert (missed <= np.maximum(span, 0)[..., None] / (2**bits - 2) + 1 / 256).all()
        assert_array_equal(coded_logarithms(sent, bits), sent)
        assert_array_equal(coded_logarithms(sent[..., ::2], bits), sent[..., ::2])
        assert_all_decode_it_alike(sent)


def test_logarithms_beyond_the_range_stay_positive_and_fit_the_wire():
    for sent in on_every_path(lambda: coded_logarithms(np.array([5e-324, 1, 1e308]), 4)):
        assert sent.tolist() == [2.0**-112, 1, 2.0**112]


@settings(seeded, max_examples=25)
@given(cases(most_lanes=3), st.sampled_from([0.3, 0.04, 0.002]))
def test_a_rounded_factor_is_close_in_every_direction(case, step):
    """K + floor is whitened, and there the rounded K may be off by a few steps, however ill-conditioned it is."""
    matrix = case.channel.matrix
    lanes, _, users = matrix.shape
    floor = case.rng.uniform(0.5, 8, (lanes, users))
    gram = matrix.conj().mT @ matrix
    whiten = np.linalg.inv(np.linalg.cholesky(gram + floor[..., None] * np.eye(users)))
    for sent in on_every_path(lambda: coded_factor(matrix, floor, step)):
        missed = whiten @ (sent.conj() @ sent.mT - gram) @ whiten.conj().mT
        error = step * users**0.5  # about the spectral norm of uniform errors of one step
        assert np.linalg.norm(missed, 2, (1, 2)).max() < 2 * error + error**2
        assert_array_equal(sent.any(2), matrix.any(1))
        assert_array_equal(decoded("rice", sent.wire_form[2], sent.shape), sent)


def test_gaussian_numbers_take_little_more_than_their_entropy():
    rng = np.random.default_rng(0)
    deviation = 2 ** (rng.uniform(2, 8, (4, 32, 1)) + rng.uniform(0, 4, (4, 1, 32)))
    numbers = np.rint((rng.standard_normal((4, 32, 32, 2)) * deviation[..., None]).reshape(4, 32, 64)).view(complex)
    entropy = np.log2(2 * np.pi * np.e * deviation**2).sum()
    sent = coded_multiples(Multiples(numbers, *np.zeros((2, 4, 32), int)))
    assert entropy < 8 * len(sent.wire_form[2]) < entropy + 0.4 * 2 * numbers.size


def test_one_huge_number_among_zeros_stays_short():
    numbers = np.zeros((1, 16, 16), complex)
    numbers[0, :, 15], numbers[0, 3, 2] = 1j, MOST_MULTIPLE
    for sent in on_every_path(lambda: coded_multiples(Multiples(numbers, *np.zeros((2, 1, 16), int)))):
        assert len(sent.wire_form[2]) < 500
        assert_all_decode_it_alike(sent)


def damaged(rng, data):
    data = bytearray(data)
    place = rng.integers(len(data) if rng.random() < 0.5 else min(len(data), 12))
    match rng.integers(5):
        case 0:
            del data[place:]
        case 1:
            data[place:place] = rng.bytes(rng.integers(1, 4))
        case 2:
            data[place:] = bytes([rng.choice([0, 255])]) * (len(data) - place)
        case _:
            data[place] ^= 1 << rng.integers(8)
    return bytes(data)


@pytest.mark.parametrize("code", ["log", "rice"])
def test_damaged_bytes_get_one_verdict_from_the_page_and_from_every_path(code):
    rng, verdicts = np.random.default_rng(1), set()
    for _ in range(20):
        matrix = 30 * gaussian(rng, *rng.integers(1, [3, 6, 6]))
        floor = np.ones(matrix.shape[::2])
        _, shape, data = (
            coded_logarithms(abs(matrix)) if code == "log" else coded_factor(matrix, floor, 0.1)
        ).wire_form
        for trial in range(20):
            form = code, shape if trial % 8 else shape[::-1], damaged(rng, data)
            expected = by_the_page(*form)
            assert set(on_every_path(lambda form=form: by_the_product(*form))) == {expected}
            verdicts.add(expected is None)
    assert verdicts == {True, False}


@pytest.mark.parametrize("tail", [b"\0", b"\xff"], ids=["endless zeros", "endless ones"])
def test_a_long_run_after_sound_lists_is_refused(tail):
    numbers = np.full((1, 4, 4), 1 + 1j)
    lists = coded_multiples(Multiples(numbers, *np.zeros((2, 1, 4), int))).wire_form[2][:13]
    assert set(on_every_path(lambda: by_the_product("rice", (1, 4, 4), lists + tail * 100_000))) == {None}


@needs_kernel
@pytest.mark.parametrize("size", [-1, 8, 1 << 40])
def test_the_kernel_takes_no_size_that_its_words_do_not_hold(size):
    with pytest.raises(ValueError, match="do not fit"):
        kernel.native().decode_multiples(np.zeros(2, np.int64), size, np.empty(1, np.int64), np.empty((1, 1, 1), "c16"))
