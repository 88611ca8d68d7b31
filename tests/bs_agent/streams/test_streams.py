"""The streams against bare ZeroMQ sockets. tests/end_to_end/test_gnuradio.py holds them against GNU Radio's blocks."""

import struct
import time
from contextlib import ExitStack, closing
from types import SimpleNamespace

import numpy as np
import pytest
import zmq
from support import eventually, free_port, gaussian

from vhetnet import Release
from vhetnet.bs_agent.output.stream import StreamSink
from vhetnet.bs_agent.sources.stream import StreamSource
from vhetnet.bs_agent.streams.framing import Malformed, tag_header, unpack
from vhetnet.common.errors import InputError
from vhetnet.common.settings.csi import Csi
from vhetnet.common.settings.streams import beam_address, estimate_address

# What GNU Radio 3.10's pmt.serialize_str gives for a value of each kind, with the nested ones last.
PMTS = [
    "00",
    "01",
    "06",
    "0200026162",
    "0300000005",
    "0d0000010000000000",
    "0b0000000000000003",
    "043ff8000000000000",
    "0500000000000000003ff0000000000000",
    "0a0000000001010001",
    "0a030000000101000001",
    "0a080000000101003f800000",
    "0a0a0000000201003f800000000000004000000000000000",
    "0a0b0000000101003ff00000000000000000000000000000",
    "070001",
    "0c0000000203000000010300000002",
    "0800000002030000000102000161",
    "090702000161030000000106",
]


def header(offset, values=()):
    tags = [struct.pack("<Q", offset) + bytes.fromhex(f"0200016b{value}01") for value in values]
    return b"\xf0\x5f\x01" + struct.pack("<QQ", offset, len(tags)) + b"".join(tags)


def raw(*arrays):
    return np.array(arrays, "<c8").tobytes()


def frame(value):
    return np.full((2, 3), value)


def release(beams, stale=False):
    return Release("a", "run", 7, "converged", np.asarray(beams, complex), stale)


class Bench:
    """One address, with the radio's socket at one end and ours at the other."""

    def __init__(self, stack):
        self.stack, self.endpoint, self.notices = stack, f"tcp://127.0.0.1:{free_port()}", []

    def radio(self, kind, bind):
        socket = self.stack.enter_context(zmq.Context.instance().socket(kind))
        socket.linger, socket.rcvtimeo, socket.sndtimeo = 0, 30_000, 30_000
        if kind == zmq.SUB:
            socket.subscribe(b"")
        (socket.bind if bind else socket.connect)(self.endpoint)
        return socket

    def source(self, options="", shape=(2, 3), **layout):
        csi = Csi(stream=self.endpoint + options, shape=shape, **layout)
        return self.stack.enter_context(closing(StreamSource(csi, None, notice=self.notices.append)))

    def sink(self, options=""):
        return self.stack.enter_context(closing(StreamSink(self.endpoint + options)))


@pytest.fixture
def bench():
    with ExitStack() as stack:
        yield Bench(stack)


def test_tags_of_every_kind_are_skipped():
    for values in ([], *([value] for value in PMTS), PMTS):
        frames = unpack(header(9, values) + raw([1, 2j], [3, 4]), 2)
        assert (frames.values.tolist(), frames.offset) == ([[1, 2j], [3, 4]], 9)
    assert unpack(tag_header(5, {"epoch": 2, "stale": True}) + raw([1j]), 1).offset == 5


def test_samples_that_start_like_a_header_are_samples():
    for rest in (bytes(29), b"\x07" * 29):
        message = b"\xf0\x5f\x01" + rest
        assert unpack(message, 4).values.tobytes() == message


def test_damaged_messages_raise_nothing_but_malformed():
    rng, whole, refused = np.random.default_rng(0), header(1, PMTS) + raw([1, 2]), 0
    for _ in range(2000):
        message = bytearray(whole[: rng.integers(len(whole) + 1)] if rng.random() < 0.5 else whole)
        for place in rng.integers(len(message), size=3) if message else ():
            message[place] = rng.integers(256)
        try:
            assert unpack(bytes(message), 2).values.shape[1] == 2
        except Malformed:
            refused += 1
    assert refused > 500


@pytest.mark.parametrize(
    ("shape", "layout", "to_ours"),
    [
        ((2, 3), {}, lambda sent: sent[None]),
        ((2, 3), {"convention": "hx"}, lambda sent: sent[None].conj()),
        ((2, 3, 4), {}, lambda sent: sent.transpose(2, 0, 1)),
        ((4, 3, 2), {"axes": ("subcarrier", "user", "antenna")}, lambda sent: sent.transpose(0, 2, 1)),
        ((2, 5, 3), {"axes": ("antenna", 4, "user")}, lambda sent: sent[None, :, 4]),
    ],
)
def test_the_layout_of_an_estimate(bench, shape, layout, to_ours):
    sent = gaussian(np.random.default_rng(0), *shape).astype("c8")
    radio, source = bench.radio(zmq.PUSH, bind=True), bench.source("?socket=pull", shape, **layout)
    radio.send(raw(sent))
    np.testing.assert_array_equal(source.next_frame(30).estimate, to_ours(sent))
    assert (source.shape.antennas, source.shape.users, source.shape.subcarriers) == (2, 3, len(to_ours(sent)))


def test_the_newest_estimate_wins_and_malformed_ones_are_counted(bench):
    source, radio = bench.source("?socket=pull&bind=true"), bench.radio(zmq.PUSH, bind=False)
    for first in range(0, 3000, 3):
        radio.send(raw(frame(first), frame(first + 1), frame(first + 2)))
    radio.send(b"")  # no frame, and no fault
    for message in (b"x", raw(frame(1))[:-8], raw(frame(np.nan)), raw(frame(np.inf))):
        radio.send(message)
    eventually(lambda: source.counts.malformed == 4)
    newest = source.next_frame(0)
    assert (newest.estimate[0, 0, 0], newest.sequence, newest.dropped) == (2999, 2999, 2999)
    assert source.next_frame(0) is None
    eventually(lambda: any("NaN" in notice for notice in bench.notices))

    radio.send(raw(frame(5), frame(np.nan)))
    after = source.next_frame(30)
    assert (after.estimate[0, 0, 0], after.sequence, after.dropped) == (5, 3002, 0)


def test_offsets_show_lost_frames_and_a_restart_loses_none(bench):
    radio, source = bench.radio(zmq.PUSH, bind=True), bench.source("?socket=pull")
    seen = []
    for offset in (100, 101, 110, 0, 1):
        radio.send(header(offset) + raw(frame(1)))
        taken = source.next_frame(30)
        seen.append((taken.sequence, taken.dropped))
    assert seen == [(100, 0), (101, 0), (110, 8), (0, 0), (1, 0)]


def test_a_key_picks_one_stations_estimates(bench):
    radio, source = bench.radio(zmq.XPUB, bind=True), bench.source("?key=mbs-1")
    assert radio.recv() == b"\x01mbs-1"
    for key, value in ((b"haps", 1), (b"mbs-10", 2), (b"mbs-1", 3)):
        radio.send_multipart([key, raw(frame(value))])
    assert source.next_frame(30).estimate[0, 0, 0] == 3
    assert source.counts.received == 1


def test_a_requesting_source_outlasts_the_radios_restart(bench):
    source = bench.source("?socket=req")
    with bench.radio(zmq.REP, bind=True) as first:
        first.recv()

    def bound_again():
        try:
            return bench.radio(zmq.REP, bind=True)
        except zmq.ZMQError:
            return None

    radio = eventually(bound_again)
    for value in (1, 2):
        assert struct.unpack("<I", radio.recv())[0] > 0
        radio.send(raw(frame(value)))
        assert source.next_frame(30).estimate[0, 0, 0] == value


def test_an_epoch_says_why_it_has_no_estimate_and_later_reports_the_age(bench):
    radio, source = bench.radio(zmq.PUSH, bind=True), bench.source("?socket=pull")
    terms = SimpleNamespace(timeout_s=0.1, max_age_s=None)
    with pytest.raises(InputError, match="start the radio, and check that a PUSH socket"):
        source.snapshot(0, terms)
    radio.send(raw([1, 2]))
    eventually(lambda: source.counts.malformed)
    with pytest.raises(InputError, match="has 16 bytes of samples, but a frame of 6 complex64 values has 48"):
        source.snapshot(1, terms)
    radio.send(raw(frame(1)))
    eventually(lambda: source.counts.received)
    first = source.snapshot(2, terms)
    time.sleep(0.02)
    assert source.snapshot(3, terms).age_s >= first.age_s + 0.02


@pytest.mark.parametrize(("options", "kind"), [("", zmq.SUB), ("?socket=push", zmq.PULL), ("?socket=rep", zmq.REQ)])
def test_a_late_radio_gets_the_newest_beams_and_zeros_when_they_go_stale(bench, options, kind):
    sink = bench.sink(options)
    for value in range(1000):
        sink(release(frame(value)))
    radio = bench.radio(kind, bind=False)

    def received():
        if kind == zmq.REQ:
            radio.send(struct.pack("<I", 100))
        return radio.recv()

    assert received() == raw(frame(999))
    sink(release(frame(999), stale=True))
    assert received() == raw(frame(0))


def test_the_options_of_a_sink(bench):
    beams = gaussian(np.random.default_rng(0), 2, 3, 4)
    radio = bench.radio(zmq.SUB, bind=True)
    sink = bench.sink("?bind=no&key=a&tags=on&stale=keep&axes=subcarriers,antennas,users")
    for offset, stale in enumerate((False, True)):
        sink(release(beams, stale))
        expected = tag_header(offset, {"epoch": 7, "stale": stale}) + raw(beams.transpose(2, 0, 1))
        assert radio.recv_multipart() == [b"a", expected]


def test_a_radio_that_never_reads_does_not_block_the_sink(bench):
    sink, radio = bench.sink("?socket=push"), bench.radio(zmq.PULL, bind=False)
    sink(release(np.zeros((256, 256))))
    radio.recv()
    for value in range(1, 301):
        sink(release(np.full((256, 256), value)))
    firsts = []
    while 300 not in firsts:
        firsts.append(np.frombuffer(radio.recv(), "<c8")[0])
    assert firsts == sorted(set(firsts), key=abs)


def test_streams_follow_the_rule_for_insecure_endpoints():
    with pytest.raises(InputError, match=r"streams have no keys.*--insecure"):
        StreamSink("tcp://0.0.0.0:*")
    with pytest.raises(InputError, match=r"streams have no keys.*--insecure"):
        StreamSource(Csi(stream="tcp://0.0.0.0:*?bind=true", shape=(2, 3)), None)


def test_a_port_in_use_is_explained(bench):
    bench.sink()
    with pytest.raises(InputError, match=r"cannot listen on the stream .*in use"):
        bench.sink()


@pytest.mark.parametrize(
    ("read", "text", "message"),
    [
        (estimate_address, "127.0.0.1:6001", "write tcp://HOST:PORT"),
        (estimate_address, "tcp://localhost:1?socket=pub", "choose from sub, pull, req"),
        (estimate_address, "tcp://localhost:1?sockt=sub", "did you mean 'socket'"),
        (estimate_address, "tcp://localhost:1?bind", "one value"),
        (estimate_address, "tcp://localhost:1?socket=pull&key=a", "takes no key"),
        (beam_address, "tcp://localhost:1?tags=maybe", "true or false"),
        (beam_address, "tcp://localhost:1?axes=antenna,antenna", "in any order"),
    ],
)
def test_a_wrong_address_is_explained(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
