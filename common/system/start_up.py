"""Starting a process without the garbage collector, which would only go through the new modules again and again."""

import gc

_paused = False


def begin() -> None:
    global _paused
    _paused = gc.isenabled()
    gc.disable()


def end() -> None:
    """Collect from now on, but leave out what is loaded, which stays to the end. It does nothing without `begin`."""
    global _paused
    if _paused:
        _paused = False
        gc.freeze()
        gc.enable()
