"""Compose files for a scenario: one container per process, each with its own inputs and no other's.

An override replaces no `command`. It sets a variable whose flags the image adds, so overrides combine in any order. A
container that has keys mounted always uses them, so no further override can publish a port without keys.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from vhetnet.common.basics.errors import InputError
from vhetnet.common.cooperation import StationGroup
from vhetnet.common.geography.sites import place_files
from vhetnet.common.methods import check_method
from vhetnet.common.scenario import Scenario
from vhetnet.common.scenario_parts.documents import read_document, toml_text
from vhetnet.common.settings.stations import Station
from vhetnet.common.system.files import file_name
from vhetnet.common.wire.keys import COORDINATOR, key_files
from vhetnet.launch import compose_inputs as inputs
from vhetnet.launch.compose_format import (
    ComposeNetwork,
    ComposeService,
    HealthCheck,
    Logging,
    SecretUse,
    as_yaml,
    host_path,
    literal,
    volume,
)
from vhetnet.launch.compose_inputs import ChannelMount, Mount
from vhetnet.launch.compose_slices import Slice, cut_slices, shared_files

PORT = 5555
LOOPBACK = "127.0.0.1:${VHETNET_LOCAL_PORT:-5556}"
"""Where the agents on the host's network reach the coordinator. It leaves 5555 to the testbed override."""
IMAGE = "${VHETNET_IMAGE:-vhetnet}"
DOCKERFILE = "deploy/Dockerfile"
TESTBED_WAIT_S = 600
"""A person starts the outside agents, and needs longer than the default."""
LIVE_RUN = "runs/${VHETNET_RUN:-live}"
"""The folder of a continuous run, which a restarted container goes on with."""
KEPT_LOG_PARTS = 8
ACCESS, CONTINUOUS = "VHETNET_ACCESS_FLAGS", "VHETNET_CONTINUOUS_FLAGS"
"""Variables whose flags deploy/entrypoint.py adds to a command. An override sets these, and never `command`."""
MAIN_HEADER = """\
# Written by `vhetnet compose`. `docker compose up` runs it, and leaves the results in runs/.
# COORDINATOR_FLAGS, AGENT_FLAGS and COMMON_FLAGS add flags to the commands, as in
#   COORDINATOR_FLAGS="--method price --seed 3" docker compose up
"""
TESTBED_HEADER = """\
# Written by `vhetnet compose`. Give it as a further -f, after the main file.
# It turns on keys and publishes the coordinator's port. Stations with the profile `outside` run on other hosts.
"""


@dataclass(frozen=True)
class Deployment:
    """What the files are made from. Paths are the host's."""

    scenario: Scenario
    scenario_file: Path | None
    main: Path  # the main Compose file; the paths in both files are relative to its folder
    source: Path | None  # the checkout to build the image from; without one, the image must exist
    keys: Path
    outside: Sequence[str] = ()
    settings: Mapping[str, object] = field(default_factory=dict)  # dotted keys, for every container
    coordinator_flags: Sequence[str] = ()
    share_channel: bool = False
    insecure: bool = False  # feeds may leave the host

    @property
    def runs(self) -> Path:
        return self.main.parent / "runs"

    @property
    def continuous(self) -> bool:
        return self.scenario.run.epochs == 0

    @cached_property
    def services(self) -> dict[str, StationGroup]:
        """Each agent under a name that Compose and DNS accept."""
        services: dict[str, StationGroup] = {}
        for agent in self.scenario.cooperation.agents:
            name = stem = re.sub(r"[^a-z0-9]+", "-", agent.name.lower())[:32].strip("-") or "station"
            number = 1
            while name == COORDINATOR or name in services:
                number += 1
                name = f"{stem}-{number}"
            services[name] = agent
        return services

    @cached_property
    def inside(self) -> dict[str, StationGroup]:
        """The services of the agents that are not left to other hosts."""
        return {name: agent for name, agent in self.services.items() if agent.name not in self.outside}

    @cached_property
    def _inside_stations(self) -> dict[str, Station]:
        """Their stations, each under the name of its service and its place in its site."""
        return {
            f"{service}{self._sector(station).replace('-', '.')}": station
            for service, agent in self.inside.items()
            for station in agent.stations
        }

    @cached_property
    def slices(self) -> dict[str, Slice]:
        return cut_slices(self.scenario, self._inside_stations, self.main.with_suffix(".slices"))

    @cached_property
    def _lists(self) -> dict[str, Mount]:
        """The files of sites and users, which every container reads, by their keys."""
        files = place_files(read_document(self.scenario_file), self.settings)
        return {key: inputs.mount_file(file, f"/in/{key}") for key, file in files.items()}

    @cached_property
    def _own_settings(self) -> dict[str, object]:
        """The lists come first, since a later key may name one of their sites."""
        others = {key: value for key, value in self.settings.items() if key.lower() not in self._lists}
        return {key: mount.container for key, mount in self._lists.items()} | others

    def main_file(self) -> str:
        services = {COORDINATOR: self._coordinator()}
        services |= {name: self._agent(agent) for name, agent in self.services.items()}
        networks = {"backhaul": ComposeNetwork(internal=True)}
        if any(map(inputs.needs_host_network, self.services.values())):
            services[COORDINATOR] |= _published(LOOPBACK)
            networks["uplink"] = ComposeNetwork()
        return MAIN_HEADER + as_yaml(services, networks)

    def testbed_file(self) -> str:
        """Keys are Compose's secrets, of which a missing one is an error under every version."""
        owners = {COORDINATOR: COORDINATOR} | {name: agent.name for name, agent in self.services.items()}
        files = {
            f"{service}{key.suffix}": key for service, owner in owners.items() for key in key_files(self.keys, owner)
        }

        def with_keys(flags: list[str], *keys: str) -> ComposeService:
            return ComposeService(
                environment={ACCESS: " ".join(["--keys=/keys", *flags])},
                secrets=[SecretUse(source=key, target=literal(f"/in/keys/{files[key].name}")) for key in keys],
                tmpfs=["/keys"],
            )

        wait = f"--wait={max(TESTBED_WAIT_S, self.scenario.run.join_timeout_s):g}"
        services = {COORDINATOR: with_keys([wait], f"{COORDINATOR}.key", *(f"{name}.pub" for name in self.services))}
        services[COORDINATOR] |= _published(f"${{VHETNET_PUBLISH:-{PORT}}}")
        for name, agent in self.services.items():
            if name in self.inside:
                feeds = ["--insecure"] if self.insecure and inputs.needs_host_network(agent) else []
                services[name] = with_keys(feeds, f"{name}.key", f"{COORDINATOR}.pub")
            else:
                services[name] = ComposeService(profiles=["outside"])
        used = [use["source"] for service in services.values() for use in service.get("secrets", ())]
        secrets = {name: host_path(files[name], self.main.parent) for name in used}
        return TESTBED_HEADER + as_yaml(services, {"uplink": ComposeNetwork()}, secrets)

    def check(self, testbed: bool) -> None:
        """Refuse what would fail in the containers, or show one of them what is another's."""
        names = [agent.name for agent in self.services.values()]
        for name in self.outside:
            self.scenario.cooperation.agent(name)
        if testbed and COORDINATOR in map(str.casefold, names):
            raise InputError(f"a station named '{COORDINATOR}' would share the coordinator's key; rename it")
        method = check_method(self.scenario, None if self.scenario_file is None else self.scenario_file.parent)
        if self.inside and method.needs_consent and not self.share_channel:
            raise InputError(
                f"method {self.scenario.method} discloses each station's channel to the coordinator; pass "
                "--share-channel to allow that, or use --method admm or price"
            )
        private = [(s.name, Path(s.csi.file).resolve()) for s in self.scenario.stations if s.csi and s.csi.file]
        private += [(name, cut.file.resolve()) for name, cut in self.slices.items()]
        if testbed:
            private += [(name, key_files(self.keys, name)[0].resolve()) for name in (COORDINATOR, *names)]
        for _, path in private:
            if path.is_relative_to(self.runs.resolve()):
                raise InputError(f"{path} is in {self.runs}, which every container sees; move it elsewhere")
        for station in self._inside_stations.values():
            inputs.check_feeds(station, self.insecure)
            for mount in self._station_mounts(station):
                self._check_mount(station, mount, private)
        for mount in self._module_mounts(self._method_modules()):
            if seen := next((path for _, path in private if mount.host.resolve() in path.parents), None):
                raise InputError(f"every container gets the method's folder {mount.host}; move {seen} out of it")

    def notes(self) -> list[str]:
        """What the user has to know of these files, in sentences."""
        modules = self._method_modules().union(*map(self._plugin_modules, self._inside_stations.values()))
        notes = [
            f"The plug-in module {module} is not beside the scenario, so it must be installed in the image."
            for module in sorted(modules)
            if inputs.mount_module(module, self.scenario_file) is None
        ]
        for folder in {cut.file.parent for cut in self.slices.values()}:
            notes.append(f"Each agent gets only its own slice, from {folder}. If the channel changes, run this again.")
        watched = {
            Path(s.csi.file).resolve() for s in self._inside_stations.values() if s.csi and s.csi.file and s.csi.watch
        }
        for file in sorted(watched & shared_files(self.scenario.stations)):
            notes.append(f"Several stations watch {file}: each loads only its slice, but its container sees all of it.")
        if on_host := [agent.name for agent in self.inside.values() if inputs.needs_host_network(agent)]:
            notes.append(f"To reach their feeds, these agents use the host's network: {', '.join(on_host)}.")
        return notes

    def _check_mount(self, station: Station, mount: Mount, private: list[tuple[str, Path]]) -> None:
        agent = self._agent_of[station.name]
        own = {path for owner, path in private if owner in (agent.name, *(each.name for each in agent.stations))}
        if not mount.host.exists() and mount.host.resolve() not in {cut.file.resolve() for cut in self.slices.values()}:
            raise InputError(
                f"station '{station.name}': {mount.host} is missing; check its `csi`, or name the station with "
                "--outside if its channel is on another host"
            )
        folder = mount.host.resolve()
        for owner, path in private if folder.is_dir() else ():
            if path not in own and folder in path.parents:
                raise InputError(
                    f"station '{station.name}' needs the whole folder {mount.host}, which also holds {path} of "
                    f"'{owner}'; give each watched file, socket or plug-in package a folder of its own"
                )

    def _coordinator(self) -> ComposeService:
        service = ComposeService(image=IMAGE)
        if self.source is None:
            service["pull_policy"] = "never"
        else:
            context = host_path(self.source, self.main.parent)
            service["build"] = {"context": context, "dockerfile": DOCKERFILE, "args": ["BASE_IMAGE"]}
            service["pull_policy"] = "build"
        mounts = self._module_mounts(self._method_modules())
        flags = [f"--bind=tcp://0.0.0.0:{PORT}", *_assignments(self._own_settings), *self.coordinator_flags]
        service |= self._container("coordinator", flags, mounts, insecure=True)
        if self.continuous:
            own_bound = "keep_logs" in self.scenario.run.model_fields_set
            bound = "" if own_bound else f" --set=run.keep_logs={KEPT_LOG_PARTS}"
            service["environment"][CONTINUOUS] = f"--resume --wait=0{bound} --out={LIVE_RUN}"
            service |= _unattended("vhetnet", "status", LIVE_RUN, "--alive")
        return service

    def _agent(self, agent: StationGroup) -> ComposeService:
        service = ComposeService(image=IMAGE, pull_policy="never", depends_on=[COORDINATOR])
        own = [mount for station in agent.stations for mount in self._station_mounts(station)]
        mounts = dict.fromkeys([*own, *self._module_mounts(self._method_modules())])
        on_host = inputs.needs_host_network(agent)
        service |= self._container("agent", self._agent_flags(agent), list(mounts), self.insecure or not on_host)
        service["command"].append(f"--connect=tcp://{LOOPBACK if on_host else f'{COORDINATOR}:{PORT}'}")
        if on_host:
            del service["networks"]
            service["network_mode"] = "host"
        if self.continuous:
            service["environment"][CONTINUOUS] = f"--wait=0 --overwrite --out={LIVE_RUN}"
            record = f"{LIVE_RUN}/stations/{literal(file_name(agent.stations[0].name))}/station.json"
            max_age_s = 2 * self.scenario.run.interval_s + 6 * self.scenario.run.timeout_s
            service |= _unattended("python3", "-I", "/src/deploy/agent_health.py", record, f"{max_age_s:g}")
        return service

    def _container(self, command: str, flags: list[str], mounts: list[Mount], insecure: bool) -> ComposeService:
        """The user's flags travel as variables, since Compose would cut a command's text at a character such as &."""
        scenario, mounts = self._scenario_mounts(), [*self._lists.values(), *mounts]
        users_flags = {variable: f"${{{variable}:-}}" for variable in ("COMMON_FLAGS", f"{command.upper()}_FLAGS")}
        return ComposeService(
            command=[literal(word) for word in (command, *(mount.container for mount in scenario), *flags)],
            environment={ACCESS: "--insecure" if insecure else "", **users_flags},
            volumes=["./runs:/work/runs", *(volume(mount, self.main.parent) for mount in (*scenario, *mounts))],
            networks=["backhaul"],
            security_opt=["no-new-privileges:true"],
        )

    @cached_property
    def _agent_of(self) -> dict[str, StationGroup]:
        return {station.name: agent for agent in self.services.values() for station in agent.stations}

    def _sector(self, station: Station) -> str:
        """What tells the station's files from those of the other sectors in its container, if there are any."""
        names = [each.name for each in self._agent_of[station.name].stations]
        return f"-{names.index(station.name) + 1}" if len(names) > 1 else ""

    def _agent_flags(self, agent: StationGroup) -> list[str]:
        flags = [f"--name={agent.name}", *self._channel_flags(agent)]
        if self.share_channel:
            flags.append("--share-channel")
        if self._method_modules():
            flags.append(f"--allow-method={self.scenario.method}")
        return flags

    def _channel_flags(self, agent: StationGroup) -> list[str]:
        """The settings, and what leads the agent to its channels and calibrations in the container."""
        first, is_site = agent.stations[0], len(agent.stations) > 1
        if not is_site and first.name not in self.slices:
            channel, calibrations = self._channel(first), inputs.mount_calibration(first)
            flags = [*([] if channel is None else [f"--csi={channel.file}"]), *_assignments(self._own_settings)]
            return flags + [f"--calibration={mount.container}" for mount in calibrations]
        if all(station.csi is None for station in agent.stations):
            return _assignments(self._own_settings)
        own = {
            each.name: self._in_container(each) | ({"site": agent.name} if is_site else {}) for each in agent.stations
        }
        listed = [own.get(each.name, {"name": each.name}) for each in self.scenario.stations]
        general = {key: value for key, value in self._own_settings.items() if key.lower().split(".")[0] != "stations"}
        return _assignments(general | {"macro.count": None, "haps.count": None, "stations": listed})

    def _in_container(self, station: Station) -> dict[str, Any]:
        """The station's keys, with the paths that its files have in the container."""
        update: dict[str, object] = {}
        if (channel := self._channel(station)) is not None and station.csi is not None:
            cut = self.slices.get(station.name)
            update["csi"] = (
                station.csi.model_copy(update={"file": channel.file}) if cut is None else cut.csi(channel.file)
            )
        for mount in inputs.mount_calibration(station, self._sector(station)):
            update["calibration"] = mount.container
        return station.model_copy(update=update).model_dump(exclude_none=True)

    def _channel(self, station: Station) -> ChannelMount | None:
        if station.name in self.slices:
            return inputs.mount_channel(self.slices[station.name].file, False, self._sector(station))
        if station.csi is None or station.csi.file is None:
            return None
        return inputs.mount_channel(Path(station.csi.file), station.csi.watch, self._sector(station))

    def _station_mounts(self, station: Station) -> list[Mount]:
        channel = self._channel(station)
        mounts = ([] if channel is None else [channel.mount]) + inputs.mount_calibration(station, self._sector(station))
        return mounts + self._module_mounts(self._plugin_modules(station)) + inputs.mount_sockets(station)

    def _plugin_modules(self, station: Station) -> set[str]:
        """Those of its source and its sink, and of the user's own channel models if it simulates."""
        models = self.scenario.model.own_models().values() if station.csi is None else ()
        return inputs.plugin_modules(station) | {inputs.module_of(name) for name in models if ":" in name}

    def _scenario_mounts(self) -> list[Mount]:
        return [] if self.scenario_file is None else [inputs.mount_file(self.scenario_file, "/in/scenario")]

    def _method_modules(self) -> set[str]:
        """The module of a method that is named as module:Name; none for any other."""
        return {inputs.module_of(self.scenario.method)} if ":" in self.scenario.method else set()

    def _module_mounts(self, modules: set[str]) -> list[Mount]:
        found = (inputs.mount_module(module, self.scenario_file) for module in sorted(modules))
        return [mount for mount in found if mount is not None]


def checkout() -> Path | None:
    """The checkout that this code runs from, or else the one that is the working directory."""
    return next((folder for folder in (Path(__file__).parents[2], Path()) if (folder / DOCKERFILE).is_file()), None)


def _assignments(settings: Mapping[str, object]) -> list[str]:
    return [f"--set={key}={toml_text(value)}" for key, value in settings.items()]


def _published(address: str) -> ComposeService:
    """An internal network cannot publish a port, so the coordinator joins a second one."""
    return ComposeService(ports=[f"{address}:{PORT}"], networks=["backhaul", "uplink"])


def _unattended(*health_command: str) -> ComposeService:
    """What keeps a container of a continuous run going, watched, and from filling the disk."""
    return ComposeService(
        restart="unless-stopped",
        healthcheck=HealthCheck(test=["CMD", *health_command], interval="15s", timeout="15s", start_period="60s"),
        logging=Logging(driver="local", options={"max-size": "10m", "max-file": "3"}),
    )
