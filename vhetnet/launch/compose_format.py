"""The parts of Compose's file format that we write."""

import os
import re
import shutil
import subprocess
from functools import cache
from pathlib import Path
from typing import NotRequired, TypedDict

import yaml

from vhetnet.launch.compose_inputs import Mount


class Build(TypedDict):
    context: str
    dockerfile: str
    args: list[str]


class Volume(TypedDict):
    type: str
    source: str
    target: str
    read_only: bool
    bind: NotRequired[dict[str, bool]]


class SecretUse(TypedDict):
    source: str
    target: str


class HealthCheck(TypedDict):
    test: list[str]
    interval: str
    timeout: str
    start_period: str


class Logging(TypedDict):
    driver: str
    options: dict[str, str]


class ComposeService(TypedDict, total=False):
    image: str
    build: Build
    pull_policy: str
    depends_on: list[str]
    command: list[str]
    environment: dict[str, str]
    volumes: list[str | Volume]
    secrets: list[SecretUse]
    tmpfs: list[str]
    ports: list[str]
    networks: list[str]
    network_mode: str
    security_opt: list[str]
    profiles: list[str]
    restart: str
    healthcheck: HealthCheck
    logging: Logging


class ComposeNetwork(TypedDict, total=False):
    internal: bool


def literal(text: str) -> str:
    """Compose would take a single dollar sign for the start of a variable."""
    return text.replace("$", "$$")


def host_path(path: Path, folder: Path) -> str:
    """As a file in `folder` names it."""
    try:
        relative = Path(os.path.relpath(path.resolve(), folder.resolve())).as_posix()
    except ValueError:  # on another drive
        return literal(path.resolve().as_posix())
    return literal(relative if relative.split("/")[0] in (".", "..") else f"./{relative}")


def volume(mount: Mount, folder: Path) -> Volume:
    """A mount whose missing file is an error, and does not become a new folder.

    Compose 5 must be told so. docker-compose 1 never makes the folder, and refuses the key that says it.
    """
    source = host_path(mount.host, folder)
    found = Volume(type="bind", source=source, target=literal(mount.container), read_only=mount.read_only)
    if not has_only_compose_1():
        found["bind"] = {"create_host_path": False}
    return found


@cache
def has_only_compose_1() -> bool:
    def version(*command: str) -> str:
        if shutil.which(command[0]) is None:
            return ""
        done = subprocess.run([*command, "version", "--short"], capture_output=True, text=True)
        return "" if done.returncode else done.stdout

    return not version("docker", "compose") and version("docker-compose").startswith("1.")


class _Dumper(yaml.SafeDumper):
    """PyYAML quotes the text that YAML 1.1 reads as another type. Compose also reads 08, 0o7 and 1e3 as numbers."""


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+.]*\d[\w.+-]*$"), list("-+.0123456789"))
_Dumper.add_implicit_resolver("tag:yaml.org,2002:bool", re.compile(r"[yYnN]$"), list("yYnN"))


def as_yaml(
    services: dict[str, ComposeService], networks: dict[str, ComposeNetwork], secrets: dict[str, str] | None = None
) -> str:
    """`secrets` has the file of each secret that a service names."""
    document: dict[str, object] = {"services": services, "networks": networks}
    if secrets:
        document["secrets"] = {name: {"file": file} for name, file in secrets.items()}
    return yaml.dump(
        document, None, _Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=1 << 20
    )
