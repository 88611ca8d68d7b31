"""CurveZMQ keys on disk. NAME.key is private and stays on its host; NAME.pub is for the other end."""

import json
import shlex
import stat
import sys
from pathlib import Path
from typing import NamedTuple

import zmq

from vhetnet.common.basics.errors import InputError
from vhetnet.common.system.files import file_name, read_json, write_text

FORMAT_VERSION = 1
COORDINATOR = "coordinator"


class AgentKeys(NamedTuple):
    public: bytes
    secret: bytes
    coordinator: bytes


class CoordinatorKeys(NamedTuple):
    secret: bytes
    allowed: dict[str, str]  # a public key, and the one station that it may speak for


def key_files(folder: Path, name: str) -> tuple[Path, Path]:
    """The private and the public file."""
    return folder / f"{file_name(name)}.key", folder / f"{file_name(name)}.pub"


def generate(folder: Path, name: str) -> None:
    public, secret = (key.decode() for key in zmq.curve_keypair())
    private_file, public_file = key_files(folder, name)
    record = {"format_version": FORMAT_VERSION, "name": name, "public": public}
    write_text(private_file, json.dumps(record | {"secret": secret}) + "\n", mode=0o600)
    write_text(public_file, json.dumps(record) + "\n")


def _read(path: Path, name: str, field: str) -> bytes:
    if not path.exists():
        how = "make it on this host" if field == "secret" else "copy it from the host that made it"
        raise InputError(f"{path} is missing; {how} with `vhetnet keygen {name}`")
    record = read_json(path, FORMAT_VERSION)
    if record.get("name") != name:
        raise InputError(f"{path} holds the key of {record.get('name')!r}, not of '{name}'; use the right file")
    key = str(record.get(field)).encode()
    try:
        if len(key) != 40:
            raise ValueError
        zmq.curve_public(key)
    except (ValueError, zmq.ZMQError):
        raise InputError(f"{path} holds no valid {field} key; make a new pair with `vhetnet keygen`") from None
    return key


def exposed_key(folder: Path, name: str) -> str | None:
    """A warning if other users of this host can read the private key of `name`."""
    path = key_files(folder, name)[0]
    if sys.platform == "win32" or not path.exists() or not path.stat().st_mode & (stat.S_IRGRP | stat.S_IROTH):
        return None
    return f"warning: other users can read the private key {path}; run `chmod 600 {shlex.quote(str(path))}`"


def agent_keys(folder: Path, name: str) -> AgentKeys:
    secret = _read(key_files(folder, name)[0], name, "secret")
    return AgentKeys(zmq.curve_public(secret), secret, _read(key_files(folder, COORDINATOR)[1], COORDINATOR, "public"))


def coordinator_keys(folder: Path, stations: list[str], may_be_revoked: bool = False) -> CoordinatorKeys:
    """The allow-list has the public key of each station, or with `may_be_revoked`, of those that have one."""
    if COORDINATOR in map(str.casefold, stations):
        raise InputError(f"a station named '{COORDINATOR}' would share the coordinator's key; rename it")
    secret, allowed = _read(key_files(folder, COORDINATOR)[0], COORDINATOR, "secret"), dict[str, str]()
    for name in stations:
        if may_be_revoked and not key_files(folder, name)[1].exists():
            continue
        key = _read(key_files(folder, name)[1], name, "public").decode()
        if allowed.setdefault(key, name) != name:
            raise InputError(f"stations '{allowed[key]}' and '{name}' have the same key in {folder}; give each its own")
    return CoordinatorKeys(secret, allowed)
