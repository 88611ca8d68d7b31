"""`vhetnet compose` and the files in deploy/, without an engine."""

import shlex
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import typer
import yaml
from compose_images import ROOT, run
from compose_support import vhetnet
from support import gaussian

from vhetnet.bs_agent.sources import source_of
from vhetnet.cli.channel_options import NetworkFlags, station_alone
from vhetnet.cli.compose import compose
from vhetnet.common.errors import InputError
from vhetnet.common.methods.built_in import BUILT_IN
from vhetnet.common.scenario import load_scenario, parse_overrides


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def generate(*arguments):
    app = typer.Typer()
    app.command()(compose)
    app(list(map(str, arguments)), standalone_mode=False)


def services(name="docker-compose.yml"):
    return yaml.safe_load(Path("compose", name).read_text("utf-8"))["services"]


def sources(service):
    return [volume["source"] for volume in service["volumes"] if isinstance(volume, dict)]


def scenario(stations, files=()):
    tables = (f"[[stations]]\nname = '''{name}'''\n{keys}\n" for name, keys in stations.items())
    Path("net.toml").write_text("users = 16\n" + "".join(tables), "utf-8")
    for file in map(Path, files):
        file.parent.mkdir(parents=True, exist_ok=True)
        file.touch()
    return "net.toml"


def test_the_checked_in_files_are_the_generators():
    """To renew them: vhetnet compose --outside haps --out . --overwrite && mv docker-compose.testbed.yml deploy/"""
    shutil.copytree(ROOT / "deploy", "deploy")
    generate("--outside=haps", "--source=.", "--out=.")
    assert Path("docker-compose.yml").read_text() == (ROOT / "docker-compose.yml").read_text()
    assert Path("docker-compose.testbed.yml").read_text() == (ROOT / "deploy/docker-compose.testbed.yml").read_text()


def test_the_continuous_override_adds_what_the_generator_does():
    shutil.copytree(ROOT / "deploy", "compose/deploy")
    generate("--epochs=0", "--set=run.interval_s=1", "--source=compose")
    plain, override = services(ROOT / "docker-compose.yml"), services(ROOT / "deploy/docker-compose.continuous.yml")
    assert {name: plain[name] | override[name] for name in plain} == services()
    assert {"--resume", "--set=run.keep_logs=8"} <= set(override["coordinator"]["command"].split())
    for service in override.values():
        assert service["restart"] == "unless-stopped"
        assert {"healthcheck", "logging"} <= set(service)


def test_a_continuous_run_keeps_the_users_own_bound_and_waits_for_ever():
    generate("--epochs=0", "--set=run.keep_logs=0", "--outside=haps")
    command = services("docker-compose.testbed.yml")["coordinator"]["command"].split()
    assert [word for word in command if "keep_logs" in word or "--wait" in word] == [
        "--set=run.keep_logs=0",
        "--wait=0",
    ]


@pytest.mark.parametrize(
    ("shape", "flags"),
    [
        ((3, 2, 4), {"axes": "station,antenna,user", "convention": "hx", "csi_users": "w,x,y,z"}),
        ((5, 2, 3, 4, 6), {"axes": "snapshot,antenna,station,user,subcarrier", "step_s": 0.5, "select": ["user=1:3"]}),
    ],
)
def test_a_shared_file_is_cut_into_the_slices_that_the_agents_would_read(shape, flags):
    np.save("all.npy", gaussian(np.random.default_rng(0), *shape))
    words = [f"--{key.replace('_', '-')}={value[0] if key == 'select' else value}" for key, value in flags.items()]
    generate("--csi=all.npy", "--power-dbm=7", *words)
    whole = load_scenario(None, NetworkFlags(Path("all.npy"), **flags).overrides(None, {}))
    coordinator, *agents = services().values()
    assert sources(coordinator) == []
    for station, service in zip(whole.stations, agents, strict=True):
        ((_, mount),) = [service["volumes"]]
        command = shlex.split(service["command"].replace(mount["target"], f"compose/{mount['source']}"))
        settings = parse_overrides(word.removeprefix("--set=") for word in command if word.startswith("--set="))
        alone, _ = station_alone(None, settings, station.name, {}, {})
        got, wanted = source_of(alone, station.name), source_of(whole, station.name)
        assert (got.shape, got.user_names, got.step_s) == (wanted.shape, wanted.user_names, wanted.step_s)
        np.testing.assert_array_equal(got.snapshot(3, None).estimate, wanted.snapshot(3, None).estimate)
        assert np.load(Path("compose", mount["source"])).size <= np.prod(shape) / 3
        assert alone.stations[0].power_dbm == 7


def test_streams_reach_the_radio_on_the_host(tmp_path):
    (tmp_path / "sockets").mkdir()
    stations = {
        "tcp": "csi = { stream = 'tcp://127.0.0.1:6001', shape = [4, 16] }\nsink = 'tcp://127.0.0.1:6002?tags=on'",
        "ipc": f"sink = 'ipc://{tmp_path}/sockets/beams'",
    }
    generate(scenario(stations))
    coordinator, tcp, ipc = services().values()
    (port,) = coordinator["ports"]
    assert port.startswith("127.0.0.1:")
    assert f"--connect=tcp://{port.removesuffix(':5555')}" in tcp["command"].split()
    assert (tcp["network_mode"], "networks" in tcp, "--insecure" in tcp["command"]) == ("host", False, False)
    assert ipc["networks"] == ["backhaul"]
    mount = {"type": "bind", "source": "../sockets", "target": f"{tmp_path}/sockets", "read_only": False}
    assert mount in ipc["volumes"]


def test_each_container_gets_its_own_inputs_alone():
    stations = {"a": "csi = 'a.npy'", "b": "csi = { file = 'b/h.npy', watch = true }", "far": "csi = 'absent.npy'"}
    stations["c"] = "csi = { plugin = 'radio.driver:read' }\nsink = 'sinks:apply'"
    generate(scenario(stations, ["a.npy", "b/h.npy", "radio/driver.py", "sinks.py"]), "--outside=far")
    main, testbed = services(), services("docker-compose.testbed.yml")
    assert {name: sources(main[name]) for name in ("coordinator", "a", "b", "c")} == {
        "coordinator": ["../net.toml"],
        "a": ["../net.toml", "../a.npy"],
        "b": ["../net.toml", "../b"],
        "c": ["../net.toml", "../radio", "../sinks.py"],
    }
    assert testbed.pop("far") == {"profiles": ["outside"]}
    for name, service in testbed.items():
        assert [source for source in sources(service) if not source.endswith(".pub")] == [f"../keys/{name}.key"]
        assert "--insecure" not in service["command"]
        assert ("ports" in service, "ports" in main[name]) == (name == "coordinator", False)


def test_names_stay_text_and_services_differ():
    names = ["<b>x</b> $HOME ${A:-b}", '-it\'s "x"; \\', "a/b", "a b", "a-b-2", "Coordinator", "基", "站", "no", "1"]
    generate(scenario(dict.fromkeys(names, "")))
    agents = list(services().items())[1:]
    for name, (service, entry) in zip(names, agents, strict=True):
        command = entry["command"].removesuffix(" ${COMMON_FLAGS:-} ${AGENT_FLAGS:-}")
        assert "$" not in command.replace("$$", "")
        assert f"--name={name}" in shlex.split(command.replace("$$", "$"))
        assert service.replace("-", "").isalnum()
        assert service.isascii()


def test_flags_reach_the_ends_that_need_them():
    generate("--method=centralized", "--share-channel", "--seed=4", "--epochs=0", "--set=macro.count=1")
    commands = {name: set(service["command"].split()) for name, service in services().items()}
    assert list(commands) == ["coordinator", "mbs-1", "haps"]
    assert {"--method=centralized", "--seed=4", "--epochs=0", "--set=macro.count=1"} <= commands["coordinator"]
    assert {"--share-channel", "--set=macro.count=1"} <= commands["haps"] & commands["mbs-1"]


WATCH = "csi = { file = 'a.npy', watch = true }"


@pytest.mark.parametrize(
    ("stations", "flags", "message"),
    [
        ({"a": ""}, ["--method=compressed"], "discloses .* pass --share-channel"),
        ({"haps": ""}, ["--outside=hap"], "did you mean 'haps'"),
        ({"a": "csi = 'absent.npy'"}, [], "absent.npy is missing.*--outside"),
        ({"a": WATCH, "b": "csi = 'sub/b.npy'"}, [], "also holds .*b.npy of 'b'"),
        ({"a": WATCH}, ["--keys=keys"], "also holds .*coordinator.key"),
        ({"a": "csi = 'runs/a.npy'"}, ["--out=."], "every container sees"),
        ({"a": ""}, ["--keys=compose/runs/keys"], "every container sees"),
        ({"coordinator": ""}, ["--keys=keys"], "rename it"),
        ({"a": "sink = 'tcp://0.0.0.0:6002'"}, [], "streams have no keys.*--insecure"),
        ({"a": "sink = 'ipc://beams'"}, [], "give its full path"),
        ({"a": ""}, ["--source=sub"], "give --source a checkout"),
        ({"a": ""}, ["--out=a.npy"], "is a file"),
    ],
)
def test_refusals_write_nothing(stations, flags, message):
    with pytest.raises(InputError, match=message):
        generate(scenario(stations, ["a.npy", "sub/b.npy", "runs/a.npy"]), *flags)
    assert not list(Path().rglob("*.yml"))


def test_files_are_replaced_only_on_request(tmp_path):
    Path("mine.testbed.yml").write_text("mine")
    refused = vhetnet("compose", "--outside=haps", "--out=mine.yml", cwd=tmp_path, check=False)
    assert (refused.returncode, "--overwrite" in refused.stderr) == (2, True)
    assert (Path("mine.testbed.yml").read_text(), Path("mine.yml").exists()) == ("mine", False)
    generate("--outside=haps", "--out=mine.yml", "--overwrite")
    assert "profiles" in Path("mine.testbed.yml").read_text()


def test_what_the_image_must_bring_is_said(monkeypatch, capsys):
    monkeypatch.setattr("vhetnet.launch.compose.checkout", lambda: None)
    generate(scenario({"a": "sink = 'vendor.driver:apply'"}))
    output = capsys.readouterr().out
    assert "build" not in services()["coordinator"]
    assert "docker build -f deploy/Dockerfile" in output
    assert "module vendor is not beside the scenario" in output


@pytest.mark.parametrize("method", BUILT_IN)
def test_every_method_gets_its_files(method):
    generate("--method", method, "--share-channel")
    assert f"--method={method}" in services()["coordinator"]["command"].split()


def test_a_method_that_cannot_serve_the_scenario_is_refused_before_any_container():
    with pytest.raises(InputError, match="admm cannot serve"):
        generate("--set", "objective=max-min")


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
@pytest.mark.parametrize("name", ["vhetnet-agent.service", "vhetnet-coordinator.service"])
def test_systemd_accepts_the_unit(tmp_path, name):
    text = (ROOT / "deploy" / name).read_text()
    (tmp_path / name).write_text(text.replace("/opt/vhetnet/bin/vhetnet", sys.executable))
    verified = run("systemd-analyze", "verify", tmp_path / name)
    assert name not in verified.stdout + verified.stderr
    assert {"Type=notify", "WatchdogSec=30", "Restart=always"} <= set(text.splitlines())
