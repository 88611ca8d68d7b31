"""`joint-track` over real sockets, with a process for each agent and one for the coordinator."""

from contextlib import ExitStack

import numpy as np
import pytest

from benchmarks.live_cancellation import SLOW_AND_QUICK, EmulatedLink, LiveRadios
from vhetnet.coordinator.records.status import read_status
from vhetnet.terminal.status import describe

pytestmark = pytest.mark.slow


@pytest.fixture
def radios(tmp_path_factory):
    with ExitStack() as stack:
        yield lambda method, links: LiveRadios(tmp_path_factory.mktemp("r"), method, links, stack)


def faults(testbed):
    testbed.frames(100)
    testbed.stall("b")
    testbed.frames(40)
    testbed.wake("b")
    testbed.frames(100)
    testbed.kill_coordinator()
    testbed.frames(100)


def test_it_does_not_end_below_track_through_delay_jitter_a_stall_and_a_killed_coordinator(radios):
    joint = radios("joint-track", SLOW_AND_QUICK)
    settled = joint.frames_until_cancelling()
    plans, status = joint.plans()[-1], describe(read_status(joint.out))
    assert plans["stations"] == ["a", "b", "c"] and "would delay the targets" in plans["staying_out"]["haps"]
    assert "Not cancelling: haps" in status and "bit/s" in status
    faults(joint)

    tracked = radios("track", SLOW_AND_QUICK)
    tracked.frames(settled)
    faults(tracked)
    gain = np.subtract(joint.se, tracked.se)[settled:]
    print(f"gain: {gain.mean():.2f} in all, {gain[:100].mean():.2f} before the faults, {gain[-80:].mean():.2f} alone")
    assert np.mean(joint.se) > np.mean(tracked.se) - 0.1
    # On a busy machine plans come and go, but some stretch of frames is under them.
    assert np.convolve(np.subtract(joint.se, tracked.se), np.ones(20) / 20, "valid").max() > 0.5


def test_a_radio_that_gives_no_frame_numbers_leaves_its_station_out(radios):
    testbed = radios("joint-track", {"a": EmulatedLink(), "b": EmulatedLink(), "c": EmulatedLink(numbered=False)})
    testbed.frames_until_cancelling()
    assert testbed.plans()[-1]["staying_out"] == {"c": "its radio does not number its frames"}
    assert "Traceback" not in (testbed.out.parent / "log").read_text()
