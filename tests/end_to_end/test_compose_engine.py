"""The Compose files and the testbed guide on a real Docker engine. `make test-compose` runs these.

COMPOSE=docker-compose picks the Compose command. As root with `debootstrap`, nothing is pulled: the base image is built
from Debian 12, with the wheels inside. The images vhetnet-test-base and vhetnet-test-cache are kept for the next run.
"""

import os
import re
import shlex
import shutil
import sys
from contextlib import ExitStack, closing

import numpy as np
import pytest
from compose_images import CACHE_IMAGE, ROOT, prepare, run
from compose_support import (
    OWNER,
    Host,
    Project,
    compose_command,
    exit_code,
    finish,
    fresh_checkout,
    hand_over,
    inspect,
    lines,
    logs,
    read,
    start,
    unique,
    vhetnet,
    wait_for,
)

from vhetnet import draw_network, solve

pytestmark = pytest.mark.compose
STATIONS = ["mbs-1", "mbs-2", "mbs-3", "mbs-4", "haps"]


@pytest.fixture(scope="session")
def base():
    assert compose_command(), "these tests need Docker and Compose; install them, or run `make test`"
    return prepare()


@pytest.fixture
def project(base, tmp_path):
    with closing(Project(fresh_checkout(tmp_path / "checkout"), base)) as project:
        yield project


@pytest.fixture
def built(project):
    """A project whose image is there already, for tests that are not about building it."""
    run("docker", "tag", CACHE_IMAGE, project.name)
    return project


def beams(folder, station):
    return np.load(folder / "stations" / station / "beamformers.npy")


def assert_same(folder, expected):
    record = read(folder / "result.json")
    assert (record["status"], record["rounds"]) == ("converged", expected.rounds)
    assert record["pf"] == pytest.approx(expected.pf, abs=1e-6)
    for station, wanted in zip(STATIONS, expected.beamformers, strict=True):
        np.testing.assert_allclose(beams(folder, station), wanted, atol=1e-6)


def test_up_twice_on_a_fresh_checkout(project):
    hand_over(project.folder)
    expected = solve(*draw_network())
    for count in (1, 2):
        output = project.compose("up").stdout
        assert project.exit_codes() == dict.fromkeys(["coordinator", *STATIONS], 0)
        assert len(project.runs()) == count
        folder = project.runs()[-1]
        assert f"Run folder: runs/{folder.name}" in output
        assert f"true PF: {expected.pf:.3f}".lower() in output.lower()
        assert_same(folder, expected)
        assert (folder / "report.html").stat().st_size > 10_000
        assert {(path.stat().st_uid, path.stat().st_gid) for path in folder.rglob("*")} == {OWNER}
    containers = [inspect(container) for container in project.containers().values()]
    assert len({container["Image"] for container in containers}) == 1
    assert not any(container["HostConfig"]["PortBindings"] for container in containers)
    (network,) = {name for container in containers for name in container["NetworkSettings"]["Networks"]}
    assert inspect(network)["Internal"]


def test_a_disclosing_method_needs_consent(built):
    """When root runs the tests, the checkout is root's, and private."""
    (built.folder / "runs").chmod(0o700)
    flags = "--method compressed --seed 3 --no-report"
    built.compose("up", "-d", "--no-build", COORDINATOR_FLAGS=flags, AGENT_FLAGS="--share-channel")
    assert set(built.exit_codes().values()) == {0}
    (folder,) = built.runs()
    assert_same(folder, solve(*draw_network(3), method="compressed"))
    assert 0 not in {path.stat().st_uid for path in folder.rglob("*")}

    built.compose("up", "-d", "--no-build", "haps", COORDINATOR_FLAGS=flags)
    refusing = built.containers()
    for service in ("coordinator", "haps"):
        assert exit_code(refusing[service]) != 0
        assert "--share-channel" in logs(refusing[service])


@pytest.mark.parametrize(
    ("flags", "cause"), [("--method joint-track", "--share-channel"), ("--set objective=max-min", "admm cannot serve")]
)
def test_every_agent_ends_with_the_cause_of_a_refused_run(built, flags, cause):
    built.compose("up", "-d", "--no-build", COORDINATOR_FLAGS=flags)
    assert 0 not in built.exit_codes().values()
    for station in STATIONS:
        errors = [line for line in logs(built.containers()[station]).splitlines() if line.startswith("error:")]
        assert cause in errors[-1]


def test_generated_files_with_channel_files_backhaul_and_keys(built):
    site, names = built.folder.parent / "my $site", ["<b>roof/1</b> $HOME", '-mast\'s "2" \\; 基']
    (site / "live").mkdir(parents=True)
    channels = list(1e-5 * np.random.default_rng(1).standard_normal((2, 4, 3, 2)) @ [1, 1j])
    np.save(site / "a ${B}, c.npy", channels[0])
    np.save(site / "live/h.npy", channels[1].T)
    (site / "sinks.py").write_text("def say(release):\n    print('beams for', release.station)\n")
    (site / "net work.toml").write_text(
        f"""users = 3
        [[stations]]
        name = '''{names[0]}'''
        csi = 'a ${{B}}, c.npy'
        backhaul = {{ delay_ms = 20 }}
        [[stations]]
        name = '''{names[1]}'''
        csi = {{ file = 'live/h.npy', watch = true, axes = ['user', 'antenna'] }}
        sink = 'sinks:say'
        """,
        "utf-8",
    )
    vhetnet("keygen", "--", "coordinator", *names, cwd=site)
    vhetnet("compose", "net work.toml", "--method=price", "--keys=keys", "--out=out", cwd=site)
    built.folder, built.files = site / "out", ["docker-compose.yml", "docker-compose.testbed.yml"]
    built.compose("up", "--no-build", VHETNET_PUBLISH="127.0.0.1:", COORDINATOR_FLAGS="--no-report")

    assert list(built.exit_codes().values()) == [0, 0, 0]
    record, expected = read(built.runs()[0] / "result.json"), solve(channels, 43, -100, method="price")
    assert list(record["stations"]) == names
    assert record["encrypted"]
    assert record["pf"] == pytest.approx(expected.pf, abs=1e-6)
    assert record["solve_seconds"] >= 2 * 0.020 * record["rounds"]
    containers = built.containers()
    assert f"beams for {names[1]}" in logs(containers["mast-s-2"])
    private = {
        service: sorted(
            suffix
            for mount in inspect(container)["Mounts"]
            for suffix in ("c.npy", "live", "coordinator.key", "HOME.key", "基.key")
            if mount["Source"].endswith(suffix)
        )
        for service, container in containers.items()
    }
    assert private == {
        "coordinator": ["coordinator.key"],
        "b-roof-1-b-home": ["HOME.key", "c.npy"],
        "mast-s-2": ["live", "基.key"],
    }


def test_an_own_method_on_the_slices_of_one_file(built):
    site = built.folder.parent / "site"
    site.mkdir()
    shutil.copy(ROOT / "examples/wmmse.py", site)
    channels = np.random.default_rng(1).standard_normal((2, 4, 3, 2)) @ [1, 1j]
    np.save(site / "h.npy", channels)
    flags = "--csi=h.npy", "--axes=station,antenna,user", "--power-dbm=20", "--noise-dbm=0", "--method=wmmse:Wmmse"
    vhetnet("compose", *flags, "--out=out", cwd=site)
    vhetnet("run", *flags, "--out=local", "--no-report", cwd=site)
    built.folder = site / "out"
    built.compose("up", "--no-build", COORDINATOR_FLAGS="--no-report")

    assert list(built.exit_codes().values()) == [0, 0, 0]
    record = read(built.runs()[0] / "result.json")
    assert record["pf"] == pytest.approx(read(site / "local/result.json")["pf"], abs=1e-6)
    assert record["kernel"] != "numpy"
    mounts = [mount["Source"] for each in built.containers().values() for mount in inspect(each)["Mounts"]]
    assert str(site / "h.npy") not in mounts


def test_a_site_is_one_container_with_the_files_of_its_own_sectors(built):
    site = built.folder.parent / "site"
    site.mkdir()
    channels = list(np.random.default_rng(1).standard_normal((2, 2, 3, 2)) @ [1, 1j])
    np.save(site / "north.npy", channels[0])
    np.save(site / "south.npy", channels[1])
    np.save(site / "mast.npy", channels[0][::-1] * 1j + channels[1])
    stations = {"north": "roof", "south": "roof", "mast": "mast"}
    (site / "net.toml").write_text(
        'users = 3\nnoise_dbm = 20\nmethod = "price"\ncancel_within = "site"\n'
        + "".join(f'[[stations]]\nname = "{n}"\nsite = "{s}"\ncsi = "{n}.npy"\n' for n, s in stations.items())
    )
    vhetnet("compose", "net.toml", "--out=out", cwd=site)
    vhetnet("run", "net.toml", "--out=local", "--no-report", cwd=site)
    built.folder = site / "out"
    built.compose("up", "--no-build", COORDINATOR_FLAGS="--no-report")

    assert built.exit_codes() == dict.fromkeys(["coordinator", "roof", "mast"], 0)
    (folder,) = built.runs()
    for name in stations:
        np.testing.assert_allclose(beams(folder, name), beams(site / "local", name), atol=1e-6)
    files = {
        service: sorted(os.path.basename(m["Source"]) for m in inspect(each)["Mounts"] if m["Source"].endswith(".npy"))
        for service, each in built.containers().items()
    }
    assert files == {"coordinator": [], "roof": ["north.npy", "south.npy"], "mast": ["mast.npy"]}


def test_both_overrides_together_need_keys_and_run_on(built):
    built.files = ["docker-compose.yml", "deploy/docker-compose.testbed.yml", "deploy/docker-compose.continuous.yml"]
    variables = {"VHETNET_PUBLISH": "127.0.0.1:", "COORDINATOR_FLAGS": "--method price --wait 2"}
    variables["AGENT_FLAGS"] = "--sink tcp://127.0.0.1:6002?socket=pub&tags=true --no-evaluation"
    refused = built.compose("up", "-d", "--no-build", check=False, **variables)
    assert refused.returncode != 0
    assert not (built.folder / "keys").exists()

    vhetnet("keygen", "coordinator", "haps", *(f"mbs-{n}" for n in range(1, 5)), cwd=built.folder)
    built.compose("up", "-d", "--no-build", **variables)
    wait_for(lambda: lines(built.folder / "runs/live/epochs.jsonl")[1:])
    record = wait_for(lambda: read(built.folder / "runs/live/result.json"))
    assert record["encrypted"]
    assert record.get("se") is None


def test_a_continuous_run_of_track_is_healthy_and_restarts_by_itself(built):
    built.files = ["docker-compose.yml", "deploy/docker-compose.continuous.yml"]
    walking = "--set model.speed_mps=1.4 --set model.step_s=0.001"
    built.compose("up", "-d", "--no-build", COMMON_FLAGS=walking, COORDINATOR_FLAGS="--method track")
    containers, log = built.containers(), built.folder / "runs/live/epochs.jsonl"

    def is_healthy(service):
        check = inspect(containers[service])["Config"]["Healthcheck"]["Test"][1:]
        return run("docker", "exec", containers[service], *check, check=False).returncode == 0

    assert np.mean(wait_for(lambda: lines(log)[1:])[-1]["on_air"]["se"]) > 10
    wait_for(lambda: is_healthy("coordinator") and is_healthy("haps"))
    run("docker", "exec", containers["coordinator"], "sh", "-c", "kill -TERM 1")
    wait_for(lambda: inspect(containers["coordinator"])["RestartCount"] == 1)
    epochs = len(lines(log))
    wait_for(lambda: lines(log)[epochs:] and lines(log)[-1]["status"] == "converged")
    run("docker", "stop", containers["haps"])
    record = "runs/live/stations/haps/station.json"
    health = "python3", "/src/deploy/agent_health.py", record, "60"
    assert "stale" in run("docker", "exec", containers["mbs-1"], *health, check=False).stderr


def test_an_agent_killed_in_mid_solve_is_restored(built):
    flags = "--set haps.backhaul.delay_ms=100 --set run.timeout_s=60 --out runs/fault"
    built.compose("up", "-d", "--no-build", COMMON_FLAGS=flags, COORDINATOR_FLAGS="--no-report")
    containers, folder = built.containers(), built.folder / "runs/fault"
    wait_for(lambda: len(lines(folder / "rounds.jsonl")) >= 3)
    run("docker", "kill", containers["mbs-2"])
    run("docker", "start", containers["mbs-2"])
    assert set(built.exit_codes().values()) == {0}
    assert "station 'mbs-2' has restarted; restoring it" in logs(containers["coordinator"])
    assert_same(folder, solve(*draw_network()))


def test_pause_partition_and_a_killed_coordinator(built):
    flags = "--method price --epochs 0 --resume --no-report --set run.timeout_s=2 --set run.interval_s=0.2"
    built.compose("up", "-d", "--no-build", COMMON_FLAGS="--out runs/live", COORDINATOR_FLAGS=flags)
    containers, folder = built.containers(), built.folder / "runs/live"

    def epochs():
        return lines(folder / "epochs.jsonl")

    def next_epoch(status, missing):
        seen = len(epochs())
        wait_for(lambda: (status, missing) in [(e["status"], e["missing_stations"]) for e in epochs()[seen:]])

    def stale(station):
        return read(folder / "stations" / station / "station.json")["stale"]

    next_epoch("converged", [])
    for container in containers.values():
        processes = run("docker", "top", container, "-o", "pid,ruid,euid,suid").stdout.splitlines()[1:]
        assert processes
        assert not any("0" in process.split()[1:] for process in processes)

    run("docker", "pause", containers["mbs-1"])
    next_epoch("degraded", ["mbs-1"])
    run("docker", "unpause", containers["mbs-1"])
    next_epoch("converged", [])

    (network,) = inspect(containers["haps"])["NetworkSettings"]["Networks"]
    run("docker", "network", "disconnect", network, containers["haps"])
    next_epoch("degraded", ["haps"])
    wait_for(lambda: stale("haps"))
    assert not stale("mbs-2")
    run("docker", "network", "connect", network, containers["haps"])
    next_epoch("converged", [])
    wait_for(lambda: not stale("haps"))

    run("docker", "kill", containers["coordinator"])
    wait_for(lambda: all(map(stale, STATIONS)))
    before = epochs()
    run("docker", "start", containers["coordinator"])
    next_epoch("converged", [])
    wait_for(lambda: not any(map(stale, STATIONS)))
    run("docker", "stop", containers["coordinator"])
    assert exit_code(containers["coordinator"]) == 0
    assert epochs()[: len(before)] == before
    assert [epoch["epoch"] for epoch in epochs()] == list(range(read(folder / "result.json")["epochs"]))


class Guide:
    """The commands of docs/deployment.md, a radio host to run them on, and a network that leads to `hub`."""

    SHIMS = 'sudo() { "$@"; }; systemctl() { echo "systemctl $*"; }\n'

    def __init__(self, stack, scratch):
        self.stack, self.network, self.channel = stack, unique(), draw_network(5)[0][-1]
        self.sections = re.split(r"^##+ ", (ROOT / "docs/deployment.md").read_text(), flags=re.MULTILINE)
        self.radio_home = scratch / "radio"
        shutil.copytree(ROOT / "deploy", self.radio_home / "deploy")
        np.save(self.radio_home / "channel.npy", self.channel)
        run("docker", "network", "create", self.network)
        stack.callback(run, "docker", "network", "rm", self.network)

    def block(self, heading, host):
        (section,) = (section for section in self.sections if section.startswith(heading))
        (block,) = re.findall(rf"```sh\n# on {host}\n(.*?)```", section, re.DOTALL)
        return block

    def host(self, folder, *options):
        return self.stack.enter_context(closing(Host(CACHE_IMAGE, folder, f"--network={self.network}", *options)))

    def on_this_machine(self, script, folder, environment=os.environ):
        """With a copy for `scp`, and with whichever Compose there is."""
        shims = (
            'scp() { cp "${@/#radio:/$RADIO/}"; }\n'
            f'vhetnet() {{ {shlex.quote(sys.executable)} -m vhetnet "$@"; }}\n'
            f'docker() {{ test "$1" = compose; command {shlex.join(compose_command())} "${{@:2}}" --no-build; }}\n'
        )
        return start("bash", "-ec", shims + script, cwd=folder, env={**environment, "RADIO": str(self.radio_home)})

    def exchange_keys(self, radio, hub_home):
        finish(radio.start(self.block("2.", "radio") + f"chown -R {os.getuid()} ~/keys"))
        finish(self.on_this_machine(self.block("2.", "hub"), hub_home))
        assert not (hub_home / "keys/haps.key").exists()


@pytest.fixture
def guide(base, tmp_path):
    with ExitStack() as stack:
        yield Guide(stack, tmp_path)


def start_service(host, name, **variables):
    """Run an installed unit's command as its user, with its environment, as systemd would."""
    text = finish(host.start(f"cat /etc/systemd/system/{name}.service"))
    unit = dict(re.findall(r"^(\w+)=(.*)$", text, re.MULTILINE))
    file = unit["EnvironmentFile"].removeprefix("-")
    return host.start(
        f"export {unit['Environment']} {shlex.join(f'{key}={value}' for key, value in variables.items())}\n"
        f'test ! -e {file} || while read -r setting; do export "$setting"; done < {file}\n'
        f"cd {unit['WorkingDirectory']}\n"
        f"setpriv --reuid {unit['User']} --regid {unit['User']} --clear-groups {unit['ExecStart']}"
    )


def test_the_guide_on_two_hosts(guide, tmp_path):
    shutil.copytree(ROOT / "deploy", tmp_path / "hub/deploy")
    hub, radio = guide.host(tmp_path / "hub", "--network-alias=hub"), guide.host(guide.radio_home)
    guide.exchange_keys(radio, hub.folder)
    coordinator = hub.start(guide.block("3.", "hub"))
    finish(radio.start(guide.block("4.", "radio")))
    assert "Status: converged" in finish(coordinator)
    (folder,), expected = (radio.folder / "runs").iterdir(), solve([guide.channel], 52, -100)
    np.testing.assert_allclose(beams(folder, "haps"), expected.beamformers[0], atol=1e-6)
    assert read(hub.folder / "runs" / folder.name / "result.json")["encrypted"]
    assert not list(hub.folder.rglob("*.npy"))

    assert "systemctl enable --now vhetnet-agent" in finish(radio.start(guide.SHIMS + guide.block("5.", "radio")))
    agent = start_service(radio, "vhetnet-agent")
    assert "systemctl enable --now vhetnet-coordinator" in finish(hub.start(guide.SHIMS + guide.block("5.", "hub")))
    coordinator = start_service(hub, "vhetnet-coordinator", FLAGS="--epochs 2 --no-report")
    assert "2 epochs: 2 converged" in finish(coordinator)
    finish(agent)
    assert '"epoch": 1' in finish(radio.start("cat /var/lib/vhetnet/stations/haps/station.json"))


def test_the_guide_with_the_testbed_override(guide, built):
    gateway = inspect(guide.network)["IPAM"]["Config"][0]["Gateway"]  # this machine, on the test's own network
    radio = guide.host(guide.radio_home, f"--add-host=hub:{gateway}")
    guide.exchange_keys(radio, built.folder)
    environment = built.environment | {"VHETNET_PUBLISH": f"{gateway}:5555", "COORDINATOR_FLAGS": "--no-report"}
    up = guide.on_this_machine(guide.block("One real station", "hub"), built.folder, environment)
    wait_for(lambda: built.runs() or up.poll() is not None)
    agent = radio.start(guide.block("4.", "radio"))
    assert "Status: converged" in finish(up)
    finish(agent)

    assert built.exit_codes() == dict.fromkeys(["coordinator", *STATIONS[:4]], 0)
    (folder,), (channels, powers, noise) = built.runs(), draw_network()
    expected = solve([*channels[:4], guide.channel], powers, noise)
    assert read(folder / "result.json")["encrypted"]
    assert not (folder / "stations/haps").exists()
    np.testing.assert_allclose(beams(radio.folder / "runs" / folder.name, "haps"), expected.beamformers[4], atol=1e-6)
