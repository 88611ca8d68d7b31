"""Compose files for a scenario: one container per process, each with its own inputs and no other's."""

import os
import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from vhetnet.common.errors import InputError
from vhetnet.common.methods import METHODS
from vhetnet.common.scenario import Scenario
from vhetnet.common.settings.stations import Station
from vhetnet.common.wire.keys import COORDINATOR, key_files

PORT = 5555
IMAGE = "${VHETNET_IMAGE:-vhetnet}"
DOCKERFILE = "deploy/Dockerfile"
TESTBED_WAIT_S = 600
"""A person starts the outside agents, and needs longer than the default."""
MAIN_HEADER = """\
# Written by `vhetnet compose`. `docker compose up` runs it, and leaves the results in runs/.
# COORDINATOR_FLAGS, AGENT_FLAGS and COMMON_FLAGS add flags to the commands, as in
#   COORDINATOR_FLAGS="--method price --seed 3" docker compose up
"""
TESTBED_HEADER = """\
# Written by `vhetnet compose`. Give it as a second -f, after the main file.
# It turns on keys and publishes the coordinator's port. Stations with the profile `outside` run on other hosts.
"""

Document = dict[str, Any]


class Mount(NamedTuple):
    host: Path
    container: str


@dataclass(frozen=True)
class Deployment:
    """What the files are made from. Paths are the host's."""

    scenario: Scenario
    scenario_file: Path | None
    folder: Path  # of the main file, which the paths in both files are relative to
    source: Path | None  # the checkout to build the image from; without one, the image must exist
    keys: Path
    outside: Sequence[str] = ()
    coordinator_flags: Sequence[str] = ()
    agent_flags: Sequence[str] = ()

    def main_file(self) -> str:
        services = {COORDINATOR: self._service(None)}
        services |= {name: self._service(station) for name, station in self._services().items()}
        return MAIN_HEADER + _yaml({"services": services, "networks": {"backhaul": {"internal": True}}})

    def testbed_file(self) -> str:
        publics = [key_files(self.keys, station.name)[1] for station in self.scenario.stations]
        services = {COORDINATOR: self._with_keys(None, key_files(self.keys, COORDINATOR)[0], *publics)}
        # An internal network cannot publish a port.
        services[COORDINATOR] |= {"ports": [f"${{VHETNET_PUBLISH:-{PORT}}}:{PORT}"], "networks": ["backhaul", "uplink"]}
        for name, station in self._services().items():
            own = key_files(self.keys, station.name)[0], key_files(self.keys, COORDINATOR)[1]
            services[name] = {"profiles": ["outside"]} if self._is_outside(station) else self._with_keys(station, *own)
        return TESTBED_HEADER + _yaml({"services": services, "networks": {"uplink": {}}})

    def check(self, testbed: bool) -> None:
        """Refuse what would fail in the containers, or show one of them what is another's."""
        stations = self.scenario.stations
        for name in self.outside:
            self.scenario.station(name)
        if testbed and COORDINATOR in (station.name.casefold() for station in stations):
            raise InputError(f"a station named '{COORDINATOR}' would share the coordinator's key; rename it")
        inside = [station for station in stations if not self._is_outside(station)]
        if inside and METHODS[self.scenario.method].needs_consent and "--share-channel" not in self.agent_flags:
            raise InputError(
                f"method {self.scenario.method} discloses each station's channel to the coordinator; pass "
                "--share-channel to allow that, or use --method admm or price"
            )
        channels = {s.name: Path(s.csi.file).resolve() for s in stations if s.csi and s.csi.file}
        private = [*channels.items(), *((n, key_files(self.keys, n)[0].resolve()) for n in self._names() if testbed)]
        for _, path in private:
            if path.is_relative_to((self.folder / "runs").resolve()):
                raise InputError(f"{path} is in {self.folder / 'runs'}, which every container sees; move it elsewhere")
        for station in inside:
            for mount in self._inputs(station):
                if not mount.host.exists():
                    raise InputError(
                        f"station '{station.name}': {mount.host} is missing; check its `csi`, or name the station "
                        "with --outside if its channel is on another host"
                    )
                folder = mount.host.resolve()
                for owner, path in private if folder.is_dir() else ():
                    if owner != station.name and folder in path.parents and path != channels.get(station.name):
                        raise InputError(
                            f"station '{station.name}' needs the whole folder {mount.host}, which also holds {path} "
                            f"of '{owner}'; give each watched file or plug-in package a folder of its own"
                        )

    def plugins_not_found(self) -> list[str]:
        """The modules that the image has to bring."""
        inside = (station for station in self.scenario.stations if not self._is_outside(station))
        return sorted({module for station in inside for module in _modules(station) if not self._plugin(module)})

    def _names(self) -> list[str]:
        return [COORDINATOR, *(station.name for station in self.scenario.stations)]

    def _is_outside(self, station: Station) -> bool:
        return station.name in self.outside

    def _services(self) -> dict[str, Station]:
        """Each station under a name that Compose and DNS accept."""
        services: dict[str, Station] = {}
        for station in self.scenario.stations:
            name = stem = re.sub(r"[^a-z0-9]+", "-", station.name.lower())[:32].strip("-") or "station"
            number = 1
            while name == COORDINATOR or name in services:
                number += 1
                name = f"{stem}-{number}"
            services[name] = station
        return services

    def _service(self, station: Station | None) -> Document:
        """An agent's, or with no station the coordinator's."""
        service: Document = {"image": IMAGE}
        if station is None and self.source is not None:
            build = {"context": self._path(self.source), "dockerfile": DOCKERFILE, "args": ["BASE_IMAGE"]}
            service |= {"build": build, "pull_policy": "build"}
        else:
            service["pull_policy"] = "never"
        if station is not None:
            service["depends_on"] = [COORDINATOR]
        mounts = [Mount(self.scenario_file, _inside("/in/scenario", self.scenario_file))] if self.scenario_file else []
        mounts += self._inputs(station) if station else ()
        return service | {
            "command": self._command(station, ["--insecure"]),
            "volumes": ["./runs:/work/runs", *map(self._volume, mounts)],
            "networks": ["backhaul"],
            "security_opt": ["no-new-privileges:true"],
        }

    def _with_keys(self, station: Station | None, *keys: Path) -> Document:
        patience = [] if station else [f"--wait={max(TESTBED_WAIT_S, self.scenario.run.join_timeout_s):g}"]
        return {
            "command": self._command(station, ["--keys=/keys", *patience]),
            "volumes": [self._volume(Mount(key, f"/in/keys/{key.name}")) for key in keys],
            "tmpfs": ["/keys"],
        }

    def _command(self, station: Station | None, access: list[str]) -> str:
        """One string, which Compose splits after it has put in the user's further flags."""
        scenario = [_inside("/in/scenario", self.scenario_file)] if self.scenario_file else []
        if station is None:
            words = ["coordinator", *scenario, f"--bind=tcp://0.0.0.0:{PORT}", *access, *self.coordinator_flags]
        else:
            words = ["agent", *scenario, f"--name={station.name}", f"--connect=tcp://{COORDINATOR}:{PORT}", *access]
            if channel := _channel(station):
                words.append(f"--csi={channel[1]}")
            words += self.agent_flags
        own = "COORDINATOR_FLAGS" if station is None else "AGENT_FLAGS"
        return f"{_literal(shlex.join(words))} ${{COMMON_FLAGS:-}} ${{{own}:-}}"

    def _inputs(self, station: Station) -> Iterator[Mount]:
        if channel := _channel(station):
            yield channel[0]
        for module in _modules(station):
            if path := self._plugin(module):
                yield Mount(path, f"/work/{path.name}")

    def _plugin(self, module: str) -> Path | None:
        """Where an agent on the host would find a module that is not installed."""
        folders = (self.scenario_file.parent if self.scenario_file else Path()), Path()
        places = (folder / name for folder in folders for name in (f"{module}.py", module))
        return next((place for place in places if place.exists()), None)

    def _volume(self, mount: Mount) -> Document:
        """In the long form, where a missing file is an error and does not become a new folder."""
        return {
            "type": "bind",
            "source": self._path(mount.host),
            "target": _literal(mount.container),
            "read_only": True,
        }

    def _path(self, path: Path) -> str:
        try:
            relative = Path(os.path.relpath(path.resolve(), self.folder.resolve())).as_posix()
        except ValueError:  # on another drive
            return _literal(path.resolve().as_posix())
        return _literal(relative if relative.split("/")[0] in (".", "..") else f"./{relative}")


def checkout() -> Path | None:
    """The checkout that this code runs from, or else the one that is the working directory."""
    return next((folder for folder in (Path(__file__).parents[2], Path()) if (folder / DOCKERFILE).is_file()), None)


def _channel(station: Station) -> tuple[Mount, str] | None:
    """The mount that brings a station's channel file, and the file's path in the container."""
    if station.csi is None or station.csi.file is None:
        return None
    file = Path(station.csi.file)
    if station.csi.watch:  # the mount of a single file would go on showing the old one after a rename
        return Mount(file.parent, "/in/channel"), f"/in/channel/{file.name}"
    return Mount(file, path := _inside("/in/channel", file)), path


def _modules(station: Station) -> list[str]:
    plugins = station.csi.plugin if station.csi else None, station.sink
    return sorted({re.split(r"[.:]", plugin)[0] for plugin in plugins if plugin} - {""})


def _inside(folder: str, file: Path) -> str:
    return f"{folder}/{re.sub(r'[^A-Za-z0-9.-]', '_', file.name)}"


def _literal(text: str) -> str:
    """Compose would take a single dollar sign for the start of a variable."""
    return text.replace("$", "$$")


def _yaml(document: Document) -> str:
    return yaml.safe_dump(document, sort_keys=False, default_flow_style=None, allow_unicode=True, width=1 << 20)
