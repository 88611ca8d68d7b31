"""Listening on an ipc:// path without harm. ZeroMQ deletes whatever is at the path before it binds."""

import os
import socket
import stat
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from vhetnet.common.basics.errors import InputError

IPC = "ipc://"
PATIENCE_S = 1.0


@contextmanager
def free_to_bind(endpoint: str) -> Iterator[None]:
    """Bind inside this block. It raises `InputError` if that would delete a file or take a live socket's path.

    A socket that a crashed process has left is replaced. Other kinds of endpoint need no check.
    """
    if not endpoint.startswith(IPC):
        yield
        return
    path = endpoint.removeprefix(IPC)
    with _locked_folder(os.path.dirname(path) or "."):
        _check(endpoint, path)
        yield


def _check(endpoint: str, path: str) -> None:
    try:
        mode = os.lstat(path).st_mode  # also for an abstract socket: ZeroMQ deletes a file that is named @name
    except (OSError, ValueError):
        return  # nothing is there, or binding fails too and names the cause
    if not stat.S_ISSOCK(mode):
        raise InputError(
            f"cannot listen on {endpoint}: {path} exists and is not a socket, so listening would delete it; "
            "choose a path where there is no file"
        )
    if sys.platform != "win32" and not _is_dead(path):
        raise InputError(
            f"cannot listen on {endpoint}: the address is already in use, as another socket listens there; "
            "stop its program, or give each socket a path of its own"
        )


def _is_dead(path: str) -> bool:
    with socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(PATIENCE_S)
        try:
            probe.connect(path)
        except OSError as error:
            return isinstance(error, ConnectionRefusedError | FileNotFoundError)
    return False


@contextmanager
def _locked_folder(folder: str) -> Iterator[None]:
    """Processes that start together take turns, so that two of them cannot both find one path free."""
    with ExitStack() as stack:
        if sys.platform != "win32":
            import fcntl

            with suppress(OSError, ValueError):  # the folder is missing, or its file system has no locks
                descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
                stack.callback(os.close, descriptor)
                give_up = time.monotonic() + PATIENCE_S
                while time.monotonic() < give_up:
                    with suppress(BlockingIOError):
                        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        break
                    time.sleep(0.002)
        yield
