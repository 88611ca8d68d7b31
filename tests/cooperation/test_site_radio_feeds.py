"""A site whose sectors each have a radio feed in and out: over real sockets, and frame by frame."""

import threading
import time
from contextlib import closing
from types import SimpleNamespace

import numpy as np
import pytest
import zmq
from support import eventually, free_port, gaussian

import vhetnet
from vhetnet.bs_agent.feeds.framing import tag_header, unpack
from vhetnet.bs_agent.sources.base import Shape
from vhetnet.bs_agent.sources.live import Frame, LiveSource
from vhetnet.bs_agent.sources.site import LiveSiteSource
from vhetnet.common.basics.errors import InputError

USERS, ANTENNAS = 3, {"north": 2, "south": 3}
CHANNELS = {name: 10 * gaussian(np.random.default_rng(n), n, USERS) for name, n in ANTENNAS.items()}
STATION = """
[[stations]]
name = "{name}"
site = "roof"
power_dbm = 30
csi = {{ stream = "tcp://127.0.0.1:{estimates}", shape = [{antennas}, 3], convention = "hx" }}
sink = "tcp://127.0.0.1:{beams}"
"""


class Radios:
    """Both sectors' radios on one frame clock. Those named in `sending` send each frame's estimate, in that order."""

    def __init__(self, lab, method, sending):
        self.sending, self._beams, self._estimates, self._sinks = sending, {}, {}, {}
        self._context, self._stop = zmq.Context(), threading.Event()
        scenario = f'method = "{method}"\nusers = {USERS}\nnoise_dbm = 30\ncancel_within = "site"\n'
        for name, antennas in ANTENNAS.items():
            self._estimates[name], self._sinks[name] = self._context.socket(zmq.PUB), self._context.socket(zmq.SUB)
            estimates, beams = self._estimates[name].bind_to_random_port("tcp://127.0.0.1"), free_port()
            self._sinks[name].subscribe(b"")
            self._sinks[name].connect(f"tcp://127.0.0.1:{beams}")
            scenario += STATION.format(name=name, estimates=estimates, antennas=antennas, beams=beams)
        lab.scenario(scenario)
        self._thread = threading.Thread(target=self._run)
        self._thread.start()

    def _run(self):
        frame = 0
        while not self._stop.wait(0.01):
            for name in self.sending:
                self._estimates[name].send(tag_header(frame, {}) + CHANNELS[name].conj().astype("<c8").tobytes())
            for name, sink in self._sinks.items():
                while sink.poll(0):
                    self._beams[name] = unpack(sink.recv(), CHANNELS[name].size).values[-1].reshape(-1, USERS)
            frame += 1

    def beams(self):
        return [self._beams.get(name, np.full(channel.shape, 0j)) for name, channel in CHANNELS.items()]

    def have_the_sites_beams(self):
        """Whether they score as the site's joint beams do, which those of each sector alone fall short of."""
        channels, beams = list(CHANNELS.values()), self.beams()
        best = vhetnet.solve(channels, 30, 30, "price", site_of=["roof"] * 2, settings={"cancel_within": "site"})
        return all(own.any() for own in beams) and vhetnet.evaluate(channels, beams, 30).pf > best.pf - 0.02

    def close(self):
        self._stop.set()
        self._thread.join()
        self._context.destroy(0)


def test_a_site_steers_each_radio_and_mutes_both_while_one_is_silent(lab):
    with closing(Radios(lab, "track", ["north", "south"])) as radios:
        lab.coordinator("--epochs", "0")
        lab.agent("roof")
        eventually(radios.have_the_sites_beams, 60)
        radios.sending = ["north"]
        eventually(lambda: not any(beams.any() for beams in radios.beams()), 60)
        eventually(lambda: any("sector 'south' has stopped" in line["text"] for line in lab.log("events")), 60)
        radios.sending = ["north", "south"]
        eventually(radios.have_the_sites_beams, 60)


def test_one_solve_waits_for_the_radio_that_starts_last(lab):
    with closing(Radios(lab, "price", ["north"])) as radios:
        coordinator = lab.coordinator()
        lab.agent("roof").says("joined")
        radios.sending = ["north", "south"]
        coordinator.ends()
        eventually(radios.have_the_sites_beams, 60)


class Feed(LiveSource):
    """A sector's frames, whose entries are their numbers. One that is `on_its_way` reaches only a call that waits."""

    shape, what = Shape(1, 1, 1, False), "a radio"

    def __init__(self, *numbers):
        self.frames, self.on_its_way = [], []
        self.send(*numbers)

    def send(self, *numbers, at_s=0, queue=None):
        frames = [Frame(np.full((1, 1, 1), n + 0j), n, at_s, numbered=True) for n in numbers]
        (self.frames if queue is None else queue).extend(frames)

    def receive(self, wait_s):
        queue = self.frames or (self.on_its_way if wait_s else [])
        return queue.pop(0) if queue else None


def numbers_in(frame):
    return frame and frame.estimate.ravel().tolist()


def test_a_sites_frame_is_made_of_frames_of_one_number():
    site = LiveSiteSource("roof", {"a": Feed(0, 1, 2, 4, 5), "b": Feed(1, 3, 4)})
    assert [numbers_in(site.receive(0)) for _ in range(3)] == [[1, 1], [4, 4], None]


@pytest.mark.parametrize("goes_on_at", [5000, 0], ids=["pause", "restart"])
def test_radios_that_stop_between_two_sectors_frames_are_in_step_when_they_go_on(goes_on_at):
    site = LiveSiteSource("roof", feeds := {"a": Feed(1000), "b": Feed()})
    assert site.receive(0) is None
    for feed in feeds.values():
        feed.send(goes_on_at, at_s=5)
    assert numbers_in(site.receive(0)) == [goes_on_at] * 2


def test_sectors_that_count_their_frames_apart_are_named():
    site = LiveSiteSource("roof", feeds := {"a": Feed(1000), "b": Feed(0)})
    assert site.receive(0) is None
    feeds["a"].send(1002, at_s=2)
    feeds["b"].send(2, at_s=2)
    with pytest.raises(InputError, match="no frames of the same number: 'a' is at 1002 and 'b' at 2"):
        site.receive(0)


def test_an_epoch_that_starts_between_two_sectors_frames_waits_for_the_second():
    site = LiveSiteSource("roof", feeds := {"a": Feed(), "b": Feed()})
    terms, now = SimpleNamespace(timeout_s=10, max_age_s=None), time.monotonic()
    for feed in feeds.values():
        feed.send(0, at_s=now - 5)
    assert numbers_in(site.snapshot(0, terms)) == [0, 0]
    feeds["a"].send(500, at_s=now + 60)  # ahead of the clock, so that a busy machine does not age them
    feeds["b"].send(499, at_s=now + 60)
    feeds["b"].send(500, at_s=now + 60, queue=feeds["b"].on_its_way)
    assert numbers_in(site.snapshot(1, terms)) == [500, 500]
