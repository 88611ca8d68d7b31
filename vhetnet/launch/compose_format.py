"""The parts of Compose's file format that we write."""

import os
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


class HealthCheck(TypedDict):
    test: list[str]
    interval: str
    timeout: str
    start_period: str


class Logging(TypedDict):
    driver: str
    options: dict[str, str]


class Service(TypedDict, total=False):
    image: str
    build: Build
    pull_policy: str
    depends_on: list[str]
    command: str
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


class Network(TypedDict, total=False):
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
    """In the long form, where a missing file is an error and does not become a new folder."""
    source = host_path(mount.host, folder)
    return Volume(type="bind", source=source, target=literal(mount.container), read_only=mount.read_only)


def as_yaml(services: dict[str, Service], networks: dict[str, Network]) -> str:
    document = {"services": services, "networks": networks}
    return yaml.safe_dump(document, sort_keys=False, default_flow_style=None, allow_unicode=True, width=1 << 20)
