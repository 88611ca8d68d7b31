"""What a container needs from its host: channel files, the user's modules, and the radio's feeds."""

import re
from pathlib import Path
from typing import NamedTuple

from vhetnet.bs_agent.feeds.sockets import feed_endpoint
from vhetnet.common.basics.errors import InputError
from vhetnet.common.cooperation import StationGroup
from vhetnet.common.settings.feeds import beam_address, estimate_address, is_feed
from vhetnet.common.settings.stations import Station

IPC = "ipc://"


class Mount(NamedTuple):
    host: Path
    container: str
    read_only: bool = True


class ChannelMount(NamedTuple):
    mount: Mount
    file: str  # in the container


def mount_file(file: Path, folder: str) -> Mount:
    """A file in a folder of the container, under a name that needs no quoting."""
    return Mount(file, f"{folder}/{re.sub(r'[^A-Za-z0-9.-]', '_', file.name)}")


def mount_channel(file: Path, watched: bool, sector: str = "") -> ChannelMount:
    """`sector` keeps the files of a site's sectors apart."""
    folder = f"/in/channel{sector}"
    if watched:  # the mount of a single file would go on showing the old one after a rename
        return ChannelMount(Mount(file.parent, folder), f"{folder}/{file.name}")
    mount = mount_file(file, folder)
    return ChannelMount(mount, mount.container)


def mount_calibration(station: Station, sector: str = "") -> list[Mount]:
    return [] if station.calibration is None else [mount_file(Path(station.calibration), f"/in/calibration{sector}")]


def module_of(plugin: str) -> str:
    """The top-level module of package.module:name."""
    return re.split(r"[.:]", plugin)[0]


def plugin_modules(station: Station) -> set[str]:
    plugins = station.csi.plugin if station.csi else None, station.sink
    return {module_of(plugin) for plugin in plugins if plugin and not is_feed(plugin)} - {""}


def mount_module(module: str, scenario_file: Path | None) -> Mount | None:
    """A module that is not installed, from where a process on the host would find it."""
    for folder in (scenario_file.parent if scenario_file else Path(), Path()):
        for place in (folder / f"{module}.py", folder / module):
            if place.exists():
                return Mount(place, f"/work/{place.name}")
    return None


def feed_endpoints(station: Station) -> list[str]:
    endpoints = []
    if station.csi is not None and station.csi.stream is not None:
        endpoints.append(estimate_address(station.csi.stream).endpoint)
    if station.sink is not None and is_feed(station.sink):
        endpoints.append(beam_address(station.sink).endpoint)
    return endpoints


def needs_host_network(agent: StationGroup) -> bool:
    """Whether a feed's address, such as 127.0.0.1, would mean something else in a network of the container's own."""
    return any(_socket_file(endpoint) is None for station in agent.stations for endpoint in feed_endpoints(station))


def mount_sockets(station: Station) -> list[Mount]:
    """The folders of the station's ipc:// feeds, at the paths that they have on the host."""
    folders = {file.parent for file in map(_socket_file, feed_endpoints(station)) if file is not None}
    return [Mount(folder, folder.as_posix(), read_only=False) for folder in sorted(folders)]


def check_feeds(station: Station, insecure: bool) -> None:
    for endpoint in feed_endpoints(station):
        feed_endpoint(endpoint, insecure)
        file = _socket_file(endpoint)
        if file is not None and not (file.is_absolute() and len(file.parts) > 2):
            raise InputError(
                f"station '{station.name}': a container cannot find the feed {endpoint}; give its full path, in a "
                "folder of its own, such as ipc:///run/radio/estimates"
            )


def _socket_file(endpoint: str) -> Path | None:
    """None for TCP, and for an abstract socket (ipc://@name), which belongs to a network as a port does."""
    if endpoint.startswith(IPC) and not endpoint.startswith(f"{IPC}@"):
        return Path(endpoint.removeprefix(IPC))
    return None
