"""The agreement on targets as seeded sequences of events: the real broker and books, with no mathematics or sockets.

Time is counted in frames. Each direction of a link keeps the order of its messages, as TCP does.
"""

import heapq
import itertools
import random
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import pytest

from vhetnet.bs_agent.tracking.cancellation.book import TargetBook
from vhetnet.common.settings.tracking import JointSettings
from vhetnet.common.wire.cancellation import Confirm, CsiReport, Invite, Targets
from vhetnet.coordinator.methods.joint_track.broker import TargetBroker
from vhetnet.coordinator.methods.joint_track.links import LinkTable

SETTINGS, LEAD, FRAME_S = JointSettings(), 1, 0.001
ONE, PRICES = np.ones((1, 1, 1), complex), np.ones((1, 2, 1))


class EmptyTargets:
    """A designer whose targets always gain."""

    prices, gains = PRICES, True

    def report_every(self, delay):
        return 20

    def invitation(self, station):
        return {}

    def take_report(self, station, report):
        pass

    def refresh(self, members, split_share):
        self.split_share = split_share

    def targets(self, forecasts, wait):
        return {name: {"offsets": ONE} for name in forecasts}


@dataclass
class Radio:
    delay: float = 0.1
    jitter: float = 0.0
    first_number: int = 0
    numbered: bool = True
    drops: float = 0.0  # the share of its frames
    held_until: float = 0.0  # its link carries nothing before this time


class SimulatedLinks:
    def __init__(self, seed=0, settings=SETTINGS, **radios):
        self.radios, self.settings, self.random = radios, settings, random.Random(seed)
        self.books = {name: TargetBook() for name in radios}
        self.frame, self._due, self._order, self._last = 0, [], itertools.count(), defaultdict(float)
        self.on_air = []  # for each frame, the plan that each station that has steered it followed, or None
        self._holders, self._members = defaultdict(set), {}  # by plan
        self.start_coordinator()

    def start_coordinator(self):
        self.designer = EmptyTargets()
        links = LinkTable(self.radios, self.settings, LEAD, checks_numbers=True)
        self.broker = TargetBroker(links, self.designer, self.settings, LEAD, serial=0)

    def kill_coordinator(self):
        """Each command that it has just sent may still arrive, or not."""
        self.broker, self._due = None, [event for event in self._due if event[3] == "down"]
        cut = {name for name in self.radios if self.random.random() < 0.5}
        self._due = sorted(event for event in self._due if event[2] not in cut)

    def run(self, frames):
        """Return the part of `on_air` for these frames."""
        for _ in range(frames):
            while self._due and self._due[0][0] < self.frame:
                self._deliver(*heapq.heappop(self._due))
            steering = [name for name, radio in self.radios.items() if self.random.random() >= radio.drops]
            self.on_air.append({name: self._steer(name) for name in steering})
            self.frame += 1
        return self.on_air[-frames:]

    def _steer(self, name):
        book, radio = self.books[name], self.radios[name]
        number = self.frame + radio.first_number
        held = book.begin_frame(number, radio.numbered)
        fields = {"measured": 0} if book.report_is_due else {}
        if book.forecast_is_due:
            book.keep_forecast(number, self.frame)
            fields["factor"] = ONE
        if fields:
            self._send(name, "up", CsiReport(frame=number, numbered=radio.numbered, late=book.late_frames(), **fields))
        if held is None or not held.is_on_air(number):
            return None
        plan, forecast_frame = held.targets, held.forecast
        assert self._holders[plan.serial, plan.frame] == self._members[plan.serial, plan.frame]
        assert self.frame + LEAD - forecast_frame >= self.settings.delay
        assert self.frame - forecast_frame < plan.wait + self.settings.frames
        return plan.serial, plan.frame

    def _send(self, name, direction, message, now=None):
        radio, now = self.radios[name], self.frame if now is None else now
        arrival = max(now, radio.held_until) + radio.delay + radio.jitter * self.random.random()
        self._last[name, direction] = arrival = max(arrival, self._last[name, direction])
        heapq.heappush(self._due, (arrival, next(self._order), name, direction, message))

    def _deliver(self, now, _, name, direction, message):
        if direction == "down":
            if (ack := self.books[name].take(message)) is not None:
                if isinstance(message, Targets) and ack.held:
                    self._holders[message.serial, message.frame].add(name)
                self._send(name, "up", ack, now)
        elif self.broker is not None:
            for station, reply in self.broker.receive(name, message, now * FRAME_S):
                if isinstance(reply, Targets):
                    self._members[reply.serial, reply.frame] = set(self.broker.members)
                self._send(station, "down", reply, now)

    def split(self, frames):
        """The number of frames in which some member of a plan followed it, and another did not."""
        return sum(
            any(frame.get(name, plan) != plan for plan in frame.values() if plan for name in self._members[plan])
            for frame in frames
        )


def share(frames, name="a"):
    return np.mean([frame.get(name) is not None for frame in frames])


def three(**changed):
    return {"a": Radio(), "b": Radio(0.2), "c": Radio(0.3)} | changed


def test_on_quick_links_every_frame_has_targets_that_all_follow():
    world = SimulatedLinks(**three())
    world.run(100)
    frames = world.run(200)
    assert all(len(set(frame.values())) == 1 and frame["a"] for frame in frames)
    assert (world.broker.delay, world.broker.reasons) == (3, {})


@pytest.mark.parametrize("delay", [0.6, 1.3, 3])
def test_targets_wait_for_two_round_trips_of_a_slower_backhaul(delay):
    world = SimulatedLinks(**{name: Radio(delay) for name in "abc"})
    world.run(200)
    frames = world.run(200)
    assert (share(frames), world.split(frames)) == (1, 0)
    assert world.broker.delay == int(4 * delay) + 1 + LEAD


@pytest.mark.parametrize(
    ("radio", "reason"),
    [
        (Radio(delay=5), "its link would delay the targets by 22 frames, and the limit is 6"),
        (Radio(numbered=False), "its radio does not number its frames"),
        (Radio(first_number=1), "its frame numbers differ from the others' by +1"),
        (Radio(first_number=100_000), "its frame numbers differ from the others' by +100000"),
    ],
)
def test_a_station_that_cannot_keep_step_stays_out_while_the_others_cooperate(radio, reason):
    world = SimulatedLinks(**three(haps=radio))
    everything = world.run(100) + (frames := world.run(200))
    assert world.broker.reasons == {"haps": reason}
    assert (share(frames), share(everything, "haps"), world.split(everything)) == (1, 0, 0)


def test_two_stations_with_no_common_number_get_no_targets():
    world = SimulatedLinks(a=Radio(), b=Radio(first_number=2))
    frames = world.run(200)
    assert share(frames, "a") == share(frames, "b") == 0
    assert world.broker.reasons["a"] == "no other station takes part"


def test_no_station_takes_part_past_the_longest_delay():
    world = SimulatedLinks(**{name: Radio(10) for name in "abc"})
    assert share(world.run(300)) == 0
    assert set(world.broker.reasons.values()) == {"its link would delay the targets by 42 frames, and the limit is 30"}


def test_the_others_go_on_without_a_stalled_link_and_take_it_back():
    world = SimulatedLinks(**three())
    world.run(101)
    world.radios["c"].held_until = 400
    frames = world.run(299)
    assert share(frames[10:], "c") == 0 and share(frames[60:]) == 1
    frames += world.run(100)
    assert share(frames[-50:], "c") == 1
    assert world.split(frames) <= SETTINGS.frames


@pytest.mark.parametrize("seed", range(10))
def test_a_killed_coordinator_splits_one_period_at_most_and_then_all_fall_back(seed):
    world = SimulatedLinks(seed, **three(c=Radio(0.45)))
    world.run(100 + seed)
    world.kill_coordinator()
    frames = world.run(120)
    assert world.split(frames) <= SETTINGS.frames
    assert not any(any(frame.values()) for frame in frames[SETTINGS.delay + SETTINGS.frames :])
    assert not any(book.terms for book in world.books.values())
    world.start_coordinator()
    assert share(world.run(150)[-50:]) == 1


def test_radios_that_restart_their_count_drop_their_targets_and_begin_again():
    world = SimulatedLinks(**three())
    world.run(103)
    for radio in world.radios.values():
        radio.first_number = -103
    frames = world.run(200)
    assert (share(frames[:2]), share(frames[-50:]), world.split(frames)) == (0, 1, 0)


@pytest.mark.parametrize("seed", range(12))
def test_under_random_faults_few_frames_are_split(seed):
    """`SimulatedLinks` checks in every frame that targets on the air are held by all, late enough and unexpired."""
    rng = random.Random(seed)
    radios = {name: Radio(rng.uniform(0, 1), rng.uniform(0, 2), drops=rng.choice([0, 0.01])) for name in "abcd"}
    world = SimulatedLinks(seed, JointSettings(frames=rng.choice([2, 5, 8])), **radios)
    for _ in range(5):
        world.run(rng.randrange(100, 200))
        if rng.random() < 0.3:
            world.kill_coordinator()
            world.run(rng.randrange(1, 50))
            world.start_coordinator()
        else:
            rng.choice(list(radios.values())).held_until = world.frame + rng.uniform(1, 30)
    planned = sum(any(frame.values()) for frame in world.on_air)
    assert planned > 0.3 * len(world.on_air)
    assert world.split(world.on_air) < 0.05 * planned


def test_late_confirmations_widen_the_margin_and_count_against_cancellation():
    """Only confirmations are slow here, so no round trip shows it."""

    class SlowConfirmations(SimulatedLinks):
        def _send(self, name, direction, message, now=None):
            slow = isinstance(message, Confirm) and name == "c"
            super()._send(name, direction, message, now + 1.5 if slow else now)

    world = SlowConfirmations(**three())
    assert world.split(world.run(100)) > 0 and world.designer.split_share > 0
    frames = world.run(1000)
    assert share(frames) > 0.9 and world.split(frames) <= 10


def test_targets_are_refused_without_their_invitation_or_their_forecast():
    book, fields = TargetBook(), {"arrives": None, "wait": 2, "offsets": ONE}
    book.take(Invite(serial=1, arrives=None, lasts=100, report_every=50, prices=PRICES, period=5))
    book.begin_frame(5, numbered=True)
    book.keep_forecast(5, None)
    plans = [
        Targets(serial=2, invitation=invitation, frame=frame, **fields)
        for invitation, frame in ((0, 5), (1, 0), (1, 5))
    ]
    assert [book.take(plan).held for plan in plans] == [False, False, True]
    assert book.begin_frame(6, True) is None
    assert not book.begin_frame(7, True).is_on_air(7)
    book.take(Confirm(serial=2, arrives=None, first=7))
    assert book.begin_frame(8, True).is_on_air(8) and book.late_frames() == 1
    assert book.begin_frame(12, True) is None
