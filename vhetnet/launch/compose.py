"""Compose files for a scenario: one container per process, each with its own inputs and no other's."""

import re
import shlex
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

from vhetnet.common.errors import InputError
from vhetnet.common.files import file_name
from vhetnet.common.methods import check_method
from vhetnet.common.scenario import Scenario, toml_text
from vhetnet.common.settings.stations import Station
from vhetnet.common.wire.keys import COORDINATOR, key_files
from vhetnet.launch import compose_inputs as inputs
from vhetnet.launch.compose_format import HealthCheck, Logging, Network, Service, as_yaml, host_path, literal, volume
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
MAIN_HEADER = """\
# Written by `vhetnet compose`. `docker compose up` runs it, and leaves the results in runs/.
# COORDINATOR_FLAGS, AGENT_FLAGS and COMMON_FLAGS add flags to the commands, as in
#   COORDINATOR_FLAGS="--method price --seed 3" docker compose up
"""
TESTBED_HEADER = """\
# Written by `vhetnet compose`. Give it as a second -f, after the main file.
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
    insecure: bool = False  # streams may leave the host

    @property
    def runs(self) -> Path:
        return self.main.parent / "runs"

    @property
    def continuous(self) -> bool:
        return self.scenario.run.epochs == 0

    @cached_property
    def services(self) -> dict[str, Station]:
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

    @cached_property
    def inside(self) -> dict[str, Station]:
        """The services of the stations that are not left to other hosts."""
        return {name: station for name, station in self.services.items() if station.name not in self.outside}

    @cached_property
    def slices(self) -> dict[str, Slice]:
        return cut_slices(self.scenario, self.inside, self.main.with_suffix(".slices"))

    def main_file(self) -> str:
        services = {COORDINATOR: self._coordinator()}
        services |= {name: self._agent(station) for name, station in self.services.items()}
        networks = {"backhaul": Network(internal=True)}
        if any(map(inputs.needs_host_network, self.services.values())):
            services[COORDINATOR] |= _published(LOOPBACK)
            networks["uplink"] = Network()
        return MAIN_HEADER + as_yaml(services, networks)

    def testbed_file(self) -> str:
        secret, public = key_files(self.keys, COORDINATOR)
        access = ["--keys=/keys"]
        if not self.continuous:
            access.append(f"--wait={max(TESTBED_WAIT_S, self.scenario.run.join_timeout_s):g}")
        admitted = [key_files(self.keys, station.name)[1] for station in self.scenario.stations]
        services = {COORDINATOR: self._with_keys(self._coordinator_command(access), secret, *admitted)}
        services[COORDINATOR] |= _published(f"${{VHETNET_PUBLISH:-{PORT}}}")
        for name, station in self.services.items():
            if name in self.inside:
                command = self._agent_command(station, keyed=True)
                services[name] = self._with_keys(command, key_files(self.keys, station.name)[0], public)
            else:
                services[name] = Service(profiles=["outside"])
        return TESTBED_HEADER + as_yaml(services, {"uplink": Network()})

    def check(self, testbed: bool) -> None:
        """Refuse what would fail in the containers, or show one of them what is another's."""
        names = [station.name for station in self.scenario.stations]
        for name in self.outside:
            self.scenario.station(name)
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
        for station in self.inside.values():
            inputs.check_streams(station, self.insecure)
            for mount in self._station_mounts(station):
                self._check_mount(station, mount, private)
        for mount in self._module_mounts(self._method_modules()):
            if seen := next((path for _, path in private if mount.host.resolve() in path.parents), None):
                raise InputError(f"every container gets the method's folder {mount.host}; move {seen} out of it")

    def notes(self) -> list[str]:
        """What the user has to know of these files, in sentences."""
        modules = self._method_modules().union(*map(inputs.plugin_modules, self.inside.values()))
        notes = [
            f"The plug-in module {module} is not beside the scenario, so it must be installed in the image."
            for module in sorted(modules)
            if inputs.mount_module(module, self.scenario_file) is None
        ]
        for folder in {cut.file.parent for cut in self.slices.values()}:
            notes.append(f"Each agent gets only its own slice, from {folder}. If the channel changes, run this again.")
        watched = {Path(s.csi.file).resolve() for s in self.inside.values() if s.csi and s.csi.file and s.csi.watch}
        for file in sorted(watched & shared_files(self.scenario.stations)):
            notes.append(f"Several stations watch {file}: each loads only its slice, but its container sees all of it.")
        if on_host := [station.name for station in self.inside.values() if inputs.needs_host_network(station)]:
            notes.append(f"To reach their streams, these agents use the host's network: {', '.join(on_host)}.")
        return notes

    def _check_mount(self, station: Station, mount: Mount, private: list[tuple[str, Path]]) -> None:
        own = {path for owner, path in private if owner == station.name}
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

    def _coordinator(self) -> Service:
        service = Service(image=IMAGE)
        if self.source is None:
            service["pull_policy"] = "never"
        else:
            context = host_path(self.source, self.main.parent)
            service["build"] = {"context": context, "dockerfile": DOCKERFILE, "args": ["BASE_IMAGE"]}
            service["pull_policy"] = "build"
        mounts = self._module_mounts(self._method_modules())
        service |= self._container(self._coordinator_command(["--insecure"]), mounts)
        if self.continuous:
            service |= _unattended("vhetnet", "status", LIVE_RUN, "--alive")
        return service

    def _agent(self, station: Station) -> Service:
        service = Service(image=IMAGE, pull_policy="never", depends_on=[COORDINATOR])
        mounts = dict.fromkeys([*self._station_mounts(station), *self._module_mounts(self._method_modules())])
        service |= self._container(self._agent_command(station, keyed=False), list(mounts))
        if inputs.needs_host_network(station):
            del service["networks"]
            service["network_mode"] = "host"
        if self.continuous:
            record = f"{LIVE_RUN}/stations/{literal(file_name(station.name))}/station.json"
            max_age_s = 2 * self.scenario.run.interval_s + 6 * self.scenario.run.timeout_s
            service |= _unattended("python3", "-I", "/src/deploy/agent_health.py", record, f"{max_age_s:g}")
        return service

    def _container(self, command: str, mounts: list[Mount]) -> Service:
        volumes = [volume(mount, self.main.parent) for mount in (*self._scenario_mounts(), *mounts)]
        return Service(
            command=command,
            volumes=["./runs:/work/runs", *volumes],
            networks=["backhaul"],
            security_opt=["no-new-privileges:true"],
        )

    def _with_keys(self, command: str, *keys: Path) -> Service:
        mounts = [Mount(key, f"/in/keys/{key.name}") for key in keys]
        return Service(command=command, volumes=[volume(mount, self.main.parent) for mount in mounts], tmpfs=["/keys"])

    def _coordinator_command(self, access: list[str]) -> str:
        flags = [f"--bind=tcp://0.0.0.0:{PORT}", *access, *_assignments(self.settings), *self.coordinator_flags]
        variable_flags = []
        if self.continuous:
            flags += ["--resume", "--wait=0"]
            if "keep_logs" not in self.scenario.run.model_fields_set:
                flags.append(f"--set=run.keep_logs={KEPT_LOG_PARTS}")
            variable_flags.append(f"--out={LIVE_RUN}")
        return self._command("coordinator", flags, [*variable_flags, "${COMMON_FLAGS:-}", "${COORDINATOR_FLAGS:-}"])

    def _agent_command(self, station: Station, keyed: bool) -> str:
        flags, variable_flags = [f"--name={station.name}"], []
        on_host = inputs.needs_host_network(station)
        if on_host:
            variable_flags.append(f"--connect=tcp://{LOOPBACK}")
        else:
            flags.append(f"--connect=tcp://{COORDINATOR}:{PORT}")
        if keyed:
            flags.append("--keys=/keys")
        if (on_host and self.insecure) or not (on_host or keyed):
            flags.append("--insecure")
        flags += self._channel_flags(station)
        if self.share_channel:
            flags.append("--share-channel")
        if self._method_modules():
            flags.append(f"--allow-method={self.scenario.method}")
        if self.continuous:
            flags += ["--wait=0", "--overwrite"]
            variable_flags.append(f"--out={LIVE_RUN}")
        return self._command("agent", flags, [*variable_flags, "${COMMON_FLAGS:-}", "${AGENT_FLAGS:-}"])

    def _command(self, name: str, flags: list[str], variable_flags: list[str]) -> str:
        """One string, which Compose splits after it has put in the variables."""
        words = [name, *(mount.container for mount in self._scenario_mounts()), *flags]
        return " ".join([literal(shlex.join(words)), *variable_flags])

    def _channel_flags(self, station: Station) -> list[str]:
        """The settings, and what leads the agent to its channel in the container."""
        channel = self._channel(station)
        if channel is None:
            return _assignments(self.settings)
        if station.name not in self.slices:
            return [f"--csi={channel.file}", *_assignments(self.settings)]
        sliced = station.model_copy(update={"csi": self.slices[station.name].csi(channel.file)})
        listed = [
            sliced.model_dump(exclude_none=True) if each is station else {"name": each.name}
            for each in self.scenario.stations
        ]
        general = {key: value for key, value in self.settings.items() if key.lower().split(".")[0] != "stations"}
        return _assignments(general | {"macro.count": None, "haps.count": None, "stations": listed})

    def _channel(self, station: Station) -> ChannelMount | None:
        if station.name in self.slices:
            return inputs.mount_channel(self.slices[station.name].file, watched=False)
        if station.csi is None or station.csi.file is None:
            return None
        return inputs.mount_channel(Path(station.csi.file), station.csi.watch)

    def _station_mounts(self, station: Station) -> list[Mount]:
        channel = self._channel(station)
        mounts = [] if channel is None else [channel.mount]
        return mounts + self._module_mounts(inputs.plugin_modules(station)) + inputs.mount_sockets(station)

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


def _published(address: str) -> Service:
    """An internal network cannot publish a port, so the coordinator joins a second one."""
    return Service(ports=[f"{address}:{PORT}"], networks=["backhaul", "uplink"])


def _unattended(*health_command: str) -> Service:
    """What keeps a container of a continuous run going, watched, and from filling the disk."""
    return Service(
        restart="unless-stopped",
        healthcheck=HealthCheck(test=["CMD", *health_command], interval="15s", timeout="15s", start_period="60s"),
        logging=Logging(driver="local", options={"max-size": "10m", "max-file": "3"}),
    )
