"""Stopping a process."""

import signal

import pytest

from vhetnet.common.system.process import Interruptible, raise_if_stopped, stop_on_signals


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_waits_for_a_safe_place(number):
    with stop_on_signals():
        signal.raise_signal(number)
        with pytest.raises(KeyboardInterrupt):
            raise_if_stopped()
    raise_if_stopped()


def test_a_signal_cuts_a_computation_short():
    with stop_on_signals(), Interruptible(), pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGTERM)


def test_a_signal_that_lands_in_a_destructor_still_stops_the_process(capsys):
    class Frame:
        def __del__(self):
            signal.raise_signal(signal.SIGTERM)

    with stop_on_signals():
        with Interruptible():
            Frame()
        with pytest.raises(KeyboardInterrupt):
            raise_if_stopped()
    assert capsys.readouterr().err == ""
