"""The epoch that is under way, in the terminal and in `vhetnet status`."""

import pytest
from support import ENDLESS

from vhetnet.common.settings.tracking import STARTUP_FRAMES
from vhetnet.common.wire.messages import REVISION, Epoch, Start
from vhetnet.common.wire.tracking import Refresh
from vhetnet.coordinator.network.epoch_progress import EpochWatch
from vhetnet.terminal.status import describe, under_way


def refresh(first, frames):
    return Refresh(epoch=0, status="converged", first_frame=first, frames=frames, keep=0)


def test_a_first_epoch_counts_its_settling_frames_and_keeps_their_pace():
    watch = EpochWatch(period=50)
    watch.asked(Epoch(epoch=0), None, now=0)
    watch.asked(refresh(0, 1), 1, now=10)
    assert "seconds_left" not in watch.progress(0, 11, share_answered=0)
    assert watch.progress(0, 11, share_answered=0.5)["seconds_left"] == pytest.approx(2 * (STARTUP_FRAMES + 50) - 1)
    watch.asked(refresh(10, 1), 11, now=40)
    assert under_way(watch.progress(0, 40, 0)) == "epoch 0, frame 10 of 90, about 4 minutes left"
    watch.asked(Epoch(epoch=1), None, now=300)
    watch.asked(refresh(90, 50), 1, now=300)
    assert under_way(watch.progress(1, 320, 0.4)) == "epoch 1, frame 0 of 50, about 30 s left"


def test_a_method_without_frames_shows_its_round():
    watch = EpochWatch(period=50)
    watch.asked(Start(), 7, now=0)
    assert under_way(watch.progress(2, 1, 0)) == "epoch 2, round 7"


def test_status_shows_the_frame_at_which_a_first_epoch_waits(lab):
    lab.coordinator(*ENDLESS, "--method", "track", "--set", "run.timeout_s=60")
    lab.agent("a")
    peer = lab.peer()
    peer.send(peer.station.hello(), REVISION)
    peer.station.accept(peer.receive()[0], REVISION)
    peer.serve(until=lambda request, _: request.kind == "refresh" and request.first_frame == 3)
    status = lab.status(lambda status: (status.get("under_way") or {}).get("frame") == 3)
    assert "epoch 0, frame 3 of 90" in describe(status)
