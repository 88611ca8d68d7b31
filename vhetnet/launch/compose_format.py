"""The parts of Compose's file format that we write."""

import os
import re
from pathlib import Path
from typing import TypedDict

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
    bind: dict[str, str]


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

    Compose 5 makes the folder unless the mount has an option. `create_host_path: false` would do, but docker-compose
    1.29 refuses that key, so the mount spells out the engine's default propagation, which both take.
    """
    return Volume(
        type="bind",
        source=host_path(mount.host, folder),
        target=literal(mount.container),
        read_only=mount.read_only,
        bind={"propagation": "rprivate"},
    )


class _Dumper(yaml.SafeDumper):
    """PyYAML quotes the text that YAML 1.1 reads as another type. Compose also reads 08, 0o7 and 1e3 as numbers."""


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+.]*\d[\w.+-]*$"), list("-+.0123456789"))
_Dumper.add_implicit_resolver("tag:yaml.org,2002:bool", re.compile(r"[yYnN]$"), list("yYnN"))


def as_yaml(services: dict[str, ComposeService], networks: dict[str, ComposeNetwork]) -> str:
    document = {"services": services, "networks": networks}
    return yaml.dump(
        document, None, _Dumper, sort_keys=False, default_flow_style=None, allow_unicode=True, width=1 << 20
    )
