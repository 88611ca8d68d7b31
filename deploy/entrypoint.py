"""The image's entrypoint: become the owner of the mounted runs/ folder, but never root, and start vhetnet."""

import os
import shlex
import shutil
import stat
import sys
import tempfile
from collections.abc import Mapping
from pathlib import Path

RUNS, MOUNTED_KEYS, KEYS = Path("/work/runs"), Path("/in/keys"), Path("/keys")
UNPRIVILEGED = 10001
FLAG_VARIABLES = "VHETNET_ACCESS_FLAGS", "VHETNET_CONTINUOUS_FLAGS", "COMMON_FLAGS", "COORDINATOR_FLAGS", "AGENT_FLAGS"
"""Their words follow the command, in this order, and a later flag wins.

Compose merges the variables of its files one by one, whereas an override's `command` replaces all before it. So each
override sets a variable of its own, and they combine in any order.
"""


def arguments(command: list[str], environment: Mapping[str, str], has_keys: bool) -> list[str]:
    """The command and the variables' flags. Keys that are mounted are always used, whatever the files say."""
    words = list(command)
    for variable in FLAG_VARIABLES:
        try:
            words += shlex.split(environment.get(variable, ""))
        except ValueError as error:
            sys.exit(f"error: cannot split {variable} into flags ({error}); quote its words as in a shell")
    if has_keys and not any(word.partition("=")[0] == "--keys" for word in words):
        words.append(f"--keys={KEYS}")
    return words


def user_of_runs() -> tuple[int, int]:
    """The folder's owner. If that is root, another user, who writes through the folder's group."""
    RUNS.mkdir(exist_ok=True)
    folder = RUNS.stat()
    if folder.st_uid != 0:
        return folder.st_uid, folder.st_gid
    RUNS.chmod(stat.S_IMODE(folder.st_mode) | stat.S_IRWXG)
    os.umask(0o002)  # a rootless engine shows its user as root, who can then still remove the results
    return UNPRIVILEGED, folder.st_gid


def copy_keys(user: int, group: int) -> None:
    """A private key has mode 0600 and may belong to anyone on the host, so vhetnet reads a copy."""
    KEYS.mkdir(exist_ok=True)
    for key in MOUNTED_KEYS.iterdir():
        shutil.copy(key, KEYS)
    for path in (KEYS, *KEYS.iterdir()):
        os.chown(path, user, group)


def main() -> None:
    root = os.getuid() == 0
    user, group = user_of_runs() if root else (os.getuid(), os.getgid())
    has_keys = MOUNTED_KEYS.is_dir()
    if has_keys:
        copy_keys(user if root else -1, group if root else -1)
    if root:
        os.setgroups([])
        os.setgid(group)
        os.setuid(user)
    os.environ["HOME"] = tempfile.mkdtemp()  # for matplotlib's cache
    os.execvp("vhetnet", ["vhetnet", *arguments(sys.argv[1:], os.environ, has_keys)])


if __name__ == "__main__":
    try:
        main()
    except OSError as error:
        sys.exit(f"error: cannot prepare the container: {error}; check the owner and mode of what is mounted there")
