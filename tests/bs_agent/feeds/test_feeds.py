"""The feeds against bare ZeroMQ sockets. tests/end_to_end/test_gnuradio.py holds them against GNU Radio's blocks."""

import socket
import struct
import threading
import time
from contextlib import ExitStack, closing
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import zmq
from support import eventually, free_port, gaussian

from vhetnet import Release
from vhetnet.bs_agent.feeds import receiver
from vhetnet.bs_agent.feeds.framing import Malformed, tag_header, unpack
from vhetnet.bs_agent.feeds.sockets import close_socket, open_socket
from vhetnet.bs_agent.output import feed
from vhetnet.bs_agent.output.feed import FeedSink
from vhetnet.bs_agent.sources.feed import FeedSource
from vhetnet.common.basics.errors import InputError, VhetnetError
from vhetnet.common.settings.csi import Csi
from vhetnet.common.settings.feeds import beam_address, estimate_address
from vhetnet.common.system.open_files import reserve_files
from vhetnet.common.system.worker import Worker
from vhetnet.common.wire.tracking import Pace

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


def header(offset, values=(), key="k"):
    tags = [
        struct.pack("<Q", offset) + bytes.fromhex(f"02{len(key):04x}{key.encode().hex()}{value}01") for value in values
    ]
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

    def radio(self, kind, bind, **options):
        socket = self.stack.enter_context(zmq.Context.instance().socket(kind))
        socket.linger, socket.rcvtimeo, socket.sndtimeo = 0, 30_000, 30_000
        for option, value in options.items():
            setattr(socket, option, value)
        if kind == zmq.SUB:
            socket.subscribe(b"")
        (socket.bind if bind else socket.connect)(self.endpoint)
        return socket

    def source(self, options="", shape=(2, 3), **layout):
        csi = Csi(stream=self.endpoint + options, shape=shape, **layout)
        return self.stack.enter_context(closing(FeedSource(csi, None, notice=self.notices.append)))

    def sink(self, options=""):
        return self.stack.enter_context(closing(FeedSink(self.endpoint + options, notice=self.notices.append)))


@pytest.fixture
def bench():
    with ExitStack() as stack:
        yield Bench(stack)


def test_tags_of_every_kind_are_skipped():
    for values in ([], *([value] for value in PMTS), PMTS):
        frames = unpack(header(9, values) + raw([1, 2j], [3, 4]), 2)
        assert (frames.values.tolist(), frames.offset) == ([[1, 2j], [3, 4]], 9)
    assert unpack(tag_header(5, {"epoch": 2, "stale": True}) + raw([1j]), 1).offset == 5


@pytest.mark.parametrize("code", ["08", "0a"])
def test_gnu_radio_3_8_writes_single_precision_tags_as_doubles(code):
    doubles = struct.pack(">6d", *range(1, 7)).hex()
    vector = f"0a{code}{6 if code == '08' else 3:08x}0100{doubles}"
    frames = unpack(header(4, [vector, "00", vector]) + raw([1, 2j, 3]), 3)
    assert (frames.values.tolist(), frames.offset) == ([[1, 2j, 3]], 4)


def test_a_tag_that_cannot_be_read_is_not_blamed_on_the_shape():
    with pytest.raises(Malformed, match="tag header that is damaged or of an unknown kind"):
        unpack(header(0, ["63"]) + raw([1, 2]), 2)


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


@pytest.mark.parametrize("wild", [2**64 - 1, 2**63, 2**40])
def test_a_wild_offset_is_taken_as_a_restart(bench, wild):
    radio, source = bench.radio(zmq.PUSH, bind=True), bench.source("?socket=pull")
    for offset in (0, 1, wild, 2, wild, wild, 3):
        radio.send(header(offset) + raw(frame(1)))
        taken = source.next_frame(30)
        assert taken.dropped == 0
        Pace(next_frame=taken.sequence + 1, frames=1, predicted_share=0, prices_age_s=None)
    assert taken.sequence == 3


def test_a_frames_time_comes_from_its_rx_time_tag(bench):
    radio, source = bench.radio(zmq.PUSH, bind=True), bench.source("?socket=pull")
    uhd, double, nan = (struct.pack(">d", value).hex() for value in (0.25, 7.5, np.nan))
    times_s = []
    for offset, value in enumerate([f"0c000000020b{5:016x}04{uhd}", f"04{double}", f"04{nan}", "00"]):
        radio.send(header(offset, [value], "rx_time") + raw(frame(1)))
        times_s.append(source.next_frame(30).time_s)
    radio.send(header(4, [f"04{double}"], "rx_time") + raw(frame(1), frame(2)))  # the tag is the older frame's
    assert [*times_s, source.next_frame(30).time_s] == [5.25, 7.5, None, None, None]


@pytest.mark.parametrize(("sent", "vectors"), [((8, 4), 1), ((8, 4), 3), ((6, 4), 2)])
def test_offsets_that_show_longer_vectors_are_refused_before_a_frame_is_used(bench, monkeypatch, sent, vectors):
    monkeypatch.setattr(receiver, "CONFIRM_S", 60)
    radio, source = bench.radio(zmq.PUSH, bind=True), bench.source("?socket=pull", (4, 4))
    radio.send(header(10) + raw(np.ones((vectors, *sent))))
    assert source.next_frame(0.05) is None
    radio.send(header(10 + vectors) + raw(np.ones((vectors, *sent))))
    with pytest.raises(InputError, match=f"vectors of {np.prod(sent)} values, but `shape` gives 16"):
        source.next_frame(30)
    radio.send(header(0) + raw(np.full((4, 4), 2)))  # the sender is mended and restarted
    eventually(lambda: source.counts.received)
    assert source.next_frame(0).estimate[0, 0, 0] == 2


def test_several_frames_in_a_first_message_are_used_once_confirmed_or_after_a_wait(bench, monkeypatch):
    monkeypatch.setattr(receiver, "CONFIRM_S", 0.05)
    radio, source = bench.radio(zmq.PUSH, bind=True), bench.source("?socket=pull")
    for offset in (0, 2):
        radio.send(header(offset) + raw(frame(1), frame(2)))
        assert source.next_frame(30).sequence == offset + 1


def test_offsets_that_hint_at_shorter_vectors_get_a_warning(bench):
    radio, _ = bench.radio(zmq.PUSH, bind=True), bench.source("?socket=pull")
    for offset in range(0, 40, 2):
        radio.send(header(offset) + raw(frame(1)))
    eventually(lambda: any("as if its vectors held 3 values and not 6" in notice for notice in bench.notices))


@pytest.mark.filterwarnings("ignore::pytest.PytestUnhandledThreadExceptionWarning")
def test_a_reader_that_has_crashed_is_not_taken_for_a_silent_radio(bench, monkeypatch):
    monkeypatch.setattr(receiver, "unpack", None)
    radio, source = bench.radio(zmq.PUSH, bind=True), bench.source("?socket=pull")
    radio.send(raw(frame(1)))
    with pytest.raises(VhetnetError, match="has crashed"):
        eventually(lambda: source.next_frame(0.01))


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


LARGE = 256, 256


def subscriber(bench, sink, kind=zmq.SUB):
    """A radio with short queues that has received the sink's first beams."""
    radio = bench.radio(kind, bind=False, rcvhwm=1, rcvbuf=1 << 16)
    sink(release(np.full(LARGE, -1)))
    radio.recv()
    return radio


def read_until(radio, last):
    firsts = []
    while last not in firsts:
        firsts.append(np.frombuffer(radio.recv_multipart()[-1], "<c8")[0].real)
    return firsts


@pytest.mark.parametrize("mutes", [False, True])
@pytest.mark.parametrize(("options", "kind"), [("", zmq.SUB), ("?key=a", zmq.SUB), ("?socket=push", zmq.PULL)])
def test_a_radio_that_pauses_ends_on_the_newest_beams_or_the_mute(bench, options, kind, mutes):
    sink = bench.sink(options)
    radio = subscriber(bench, sink, kind)
    if "key" in options:
        radio.recv()
    for value in range(1, 121):
        sink(release(np.full(LARGE, value)))
    if mutes:
        sink(release(np.ones(LARGE), stale=True))
    assert len(read_until(radio, 0 if mutes else 120)) < 100
    assert not radio.poll(20)


def test_a_subscriber_that_pauses_holds_up_no_other_and_still_gets_the_mute(bench):
    sink = bench.sink()
    paused, quick = subscriber(bench, sink), subscriber(bench, sink)
    for value in range(1, 61):
        sink(release(np.full(LARGE, value)))
        read_until(quick, value)
    sink(release(np.ones(LARGE), stale=True))
    read_until(quick, 0)
    assert 60 not in read_until(paused, 0)


def test_a_sink_that_closes_waits_for_a_slow_radio(bench, monkeypatch):
    monkeypatch.setattr(feed, "OVERDUE_S", 30)
    sink = bench.sink()
    radio = subscriber(bench, sink)
    for value in range(60, -1, -1):
        sink(release(np.full(LARGE, value)))
    closed = Worker().submit(sink.close)
    time.sleep(feed.LAST_CALL_S + 0.1)
    read_until(radio, 0)
    closed.result(30)
    assert not bench.notices


def test_beams_that_a_radio_never_takes_are_reported(bench, monkeypatch):
    monkeypatch.setattr(feed, "OVERDUE_S", 0.05)
    sink = bench.sink()
    subscriber(bench, sink)
    eventually(lambda: sink(release(np.ones(LARGE))) or any("has taken the beams" in text for text in bench.notices))
    sink.close()
    assert "has not taken the last beams" in bench.notices[-1]


@pytest.mark.parametrize(("options", "kind"), [("", zmq.SUB), ("?socket=push", zmq.PULL), ("?socket=rep", zmq.REQ)])
def test_a_restarted_radio_gets_the_current_beams(bench, options, kind):
    bench.sink(options)(release(frame(5)))
    for _ in range(2):
        with bench.radio(kind, bind=False) as radio:
            if kind == zmq.REQ:
                radio.send(b"ask")
            assert radio.recv() == raw(frame(5))
            if kind == zmq.REQ:
                radio.send(b"left open")


@pytest.mark.parametrize("earlier_frames", [1, 2])
def test_a_radio_that_returns_before_its_old_connection_has_ended_gets_the_current_beams(bench, earlier_frames):
    sink = bench.sink("?socket=push")
    with bench.radio(zmq.PULL, bind=False) as old:
        for number in range(earlier_frames):
            sink(release(frame(number)))
            assert old.recv() == raw(frame(number))
        with bench.radio(zmq.PULL, bind=False) as new:
            assert new.recv() == raw(frame(number))


def test_a_socket_closes_although_its_radio_leaves_at_that_moment():
    """The race needs queued messages, and is met once in some dozens of tries."""

    def close_both():
        for attempt in range(60):
            endpoint = f"tcp://127.0.0.1:{free_port()}"
            ours = open_socket(beam_address(endpoint), zmq.PUSH, False, {zmq.SNDHWM: 4})
            with zmq.Context.instance().socket(zmq.PULL) as radio:
                radio.rcvhwm, radio.linger = 1, 0
                radio.connect(endpoint)
                for _ in range(5):
                    ours.send(bytes(3_000_000), copy=False)
            time.sleep(attempt % 20 * 1e-4)
            close_socket(ours, 10)
            closed.append(attempt)

    closed = []
    threading.Thread(target=close_both, daemon=True).start()
    eventually(lambda: len(closed) == 60, 60)


def test_a_radio_whose_request_went_to_an_earlier_agent_is_explained(bench, monkeypatch):
    monkeypatch.setattr(feed, "OVERDUE_S", 0.05)
    bench.sink("?socket=rep")(release(frame(1)))
    eventually(lambda: any("restart it, because GNU Radio's REQ Source" in notice for notice in bench.notices))


def test_a_sink_works_with_descriptors_above_1023(bench):
    reserve_files(1200, "this test")
    while bench.stack.enter_context(socket.socket()).fileno() < 1024:
        pass
    bench.sink()(release(frame(3)))
    assert bench.radio(zmq.SUB, bind=False).recv() == raw(frame(3))


@pytest.mark.parametrize("name", ["notes", "@notes"])
def test_an_ipc_path_never_deletes_a_file(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    Path(name).write_text("mine")
    with pytest.raises(InputError, match="is not a socket, so listening would delete it"):
        FeedSink(f"ipc://{name}")
    with pytest.raises(InputError, match="is not a socket"):
        FeedSource(Csi(stream=f"ipc://{name}?bind=true", shape=(2, 3)), None)
    assert Path(name).read_text() == "mine"


def test_an_ipc_path_is_taken_from_a_dead_socket_only(bench, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    bench.endpoint = "ipc://beams"
    with socket.socket(socket.AF_UNIX) as crashed:
        crashed.bind("beams")
    attempts = [Worker().submit(bench.sink) for _ in range(4)]
    (sink,) = [attempt.result() for attempt in attempts if attempt.exception(30) is None]
    assert sum("another socket listens there" in str(attempt.exception()) for attempt in attempts) == 3
    sink(release(frame(1)))
    assert bench.radio(zmq.SUB, bind=False).recv() == raw(frame(1))


def test_feeds_follow_the_rule_for_insecure_endpoints():
    with pytest.raises(InputError, match=r"feeds have no keys.*--insecure"):
        FeedSink("tcp://0.0.0.0:*")
    with pytest.raises(InputError, match=r"feeds have no keys.*--insecure"):
        FeedSource(Csi(stream="tcp://0.0.0.0:*?bind=true", shape=(2, 3)), None)


def test_a_port_in_use_is_explained(bench):
    bench.sink()
    with pytest.raises(InputError, match=r"cannot listen on the feed .*in use"):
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
