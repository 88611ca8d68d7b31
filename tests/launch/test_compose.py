"""`vhetnet compose` and the files in deploy/, without an engine."""

import itertools
import runpy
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
from vhetnet.common.basics.errors import InputError
from vhetnet.common.methods.built_in import BUILT_IN
from vhetnet.common.scenario import load_scenario
from vhetnet.common.scenario_parts.documents import parse_overrides
from vhetnet.launch import compose_format

MAIN = ROOT / "docker-compose.yml"
TESTBED, CONTINUOUS = (ROOT / f"deploy/docker-compose.{name}.yml" for name in ("testbed", "continuous"))


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(compose_format, "has_only_compose_1", lambda: False)


def generate(*arguments):
    app = typer.Typer()
    app.command()(compose)
    app(list(map(str, arguments)), standalone_mode=False)


def services(name="docker-compose.yml"):
    document = yaml.safe_load(Path("compose", name).read_text("utf-8"))
    for service in document["services"].values():
        for secret in service.get("secrets", ()):
            secret["source"] = document["secrets"][secret["source"]]["file"]
    return document["services"]


ENTRYPOINT = runpy.run_path(str(ROOT / "deploy/entrypoint.py"))


def merged(*files):
    """The services as Compose merges them: variables one by one, volumes and ports together, the rest replaced."""
    found = {}
    for name, service in itertools.chain.from_iterable(services(file).items() for file in files):
        before = found.get(name, {})
        found[name] = before | service | {"environment": before.get("environment", {}) | service.get("environment", {})}
        found[name] |= {
            key: before[key] + service[key] for key in {"volumes", "ports"} & before.keys() & service.keys()
        }
    return found


def words(service, **variables):
    """The arguments that vhetnet gets in the service's container, with these variables set on the host."""
    environment = {
        name: variables.get(name, "") if value == f"${{{name}:-}}" else value
        for name, value in service["environment"].items()
    }
    has_keys = any(source.endswith(".key") for source in sources(service))
    return ENTRYPOINT["arguments"](service["command"], environment, has_keys)


def sources(service):
    return [
        volume["source"]
        for volume in service.get("volumes", []) + service.get("secrets", [])
        if isinstance(volume, dict)
    ]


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
    override, generated = merged(MAIN, CONTINUOUS), services()
    assert list(override) == list(generated)
    assert {"--resume", "--set=run.keep_logs=8"} <= set(words(override["coordinator"]))
    for name, service in override.items():
        assert sorted(words(service)) == sorted(words(generated[name]))
        but_for_flags = {"command": None, "environment": None}
        assert service | but_for_flags == generated[name] | but_for_flags
        assert service["restart"] == "unless-stopped"
        assert {"healthcheck", "logging"} <= set(service)


def test_a_continuous_run_keeps_the_users_own_bound_and_waits_for_ever():
    generate("--epochs=0", "--set=run.keep_logs=0", "--outside=haps")
    command = words(merged("docker-compose.yml", "docker-compose.testbed.yml")["coordinator"])
    assert [word for word in command if "keep_logs" in word] == ["--set=run.keep_logs=0"]
    assert [word for word in command if "--wait" in word][-1] == "--wait=0"


def test_the_overrides_combine_in_any_order():
    one, other = merged(MAIN, TESTBED, CONTINUOUS), merged(MAIN, CONTINUOUS, TESTBED)
    assert one == other
    assert "ports" in one["coordinator"]
    assert {"--epochs=0", "--resume"} <= set(words(one["coordinator"]))
    for service in one.values():
        if "profiles" not in service:
            assert ("--keys=/keys" in words(service), "--insecure" in words(service)) == (True, False)


def test_an_override_of_the_users_own_cannot_publish_a_coordinator_without_keys():
    published = merged(MAIN, TESTBED)["coordinator"]
    own = {"command": ["coordinator", "--insecure"], "environment": {"VHETNET_ACCESS_FLAGS": "--insecure"}}
    assert "--keys=/keys" in words(published | own)


def test_a_users_flags_are_passed_whole():
    flags = '--sink tcp://127.0.0.1:6002?socket=push&tags=true --set \'user_names=["a;b", "c|d"]\' --no-evaluation'
    assert words(services(MAIN)["haps"], AGENT_FLAGS=flags)[-5:] == [
        "--sink",
        "tcp://127.0.0.1:6002?socket=push&tags=true",
        "--set",
        'user_names=["a;b", "c|d"]',
        "--no-evaluation",
    ]
    assert "--no-evaluation" not in words(services(MAIN)["coordinator"], AGENT_FLAGS=flags)
    with pytest.raises(SystemExit, match="cannot split COMMON_FLAGS"):
        words(services(MAIN)["haps"], COMMON_FLAGS="--out 'runs/open")


@pytest.mark.parametrize(("only_compose_1", "bind"), [(False, {"create_host_path": False}), (True, None)])
def test_a_missing_file_never_becomes_a_folder(only_compose_1, bind, monkeypatch):
    monkeypatch.setattr(compose_format, "has_only_compose_1", lambda: only_compose_1)
    generate(scenario({"a": "csi = 'a.npy'"}, ["a.npy"]), "--keys=keys")
    both = merged("docker-compose.yml", "docker-compose.testbed.yml")
    mounts = [volume for service in both.values() for volume in service["volumes"] if volume != "./runs:/work/runs"]
    assert [(mount["type"], mount.get("bind")) for mount in mounts] == [("bind", bind)] * 3
    assert [secret["source"] for secret in both["a"]["secrets"]] == ["../keys/a.key", "../keys/coordinator.pub"]


@pytest.mark.parametrize("name", ["08", "0o7", "0x1f", "1e3", "0b1", "12", "y", "null"])
def test_a_name_that_some_yaml_takes_for_another_type_is_quoted(name):
    generate(scenario({name: ""}))
    assert f"\n  '{name}':\n" in Path("compose/docker-compose.yml").read_text()


@pytest.mark.parametrize(
    ("shape", "flags"),
    [
        ((3, 2, 4), {"axes": "station,antenna,user", "convention": "hx", "csi_users": "w,x,y,z"}),
        ((5, 2, 3, 4, 6), {"axes": "snapshot,antenna,station,user,subcarrier", "step_s": 0.5, "select": ["user=1:3"]}),
    ],
)
def test_a_shared_file_is_cut_into_the_slices_that_the_agents_would_read(shape, flags):
    np.save("all.npy", gaussian(np.random.default_rng(0), *shape))
    given = [f"--{key.replace('_', '-')}={value[0] if key == 'select' else value}" for key, value in flags.items()]
    generate("--csi=all.npy", "--power-dbm=7", *given)
    whole = load_scenario(None, NetworkFlags(Path("all.npy"), **flags).overrides(None, {}))
    coordinator, *agents = services().values()
    assert sources(coordinator) == []
    for station, service in zip(whole.stations, agents, strict=True):
        ((_, mount),) = [service["volumes"]]
        command = [word.replace(mount["target"], f"compose/{mount['source']}") for word in words(service)]
        settings = parse_overrides(word.removeprefix("--set=") for word in command if word.startswith("--set="))
        alone, _ = station_alone(None, settings, station.name, {}, {})
        got, wanted = source_of(alone, station.name), source_of(whole, station.name)
        assert (got.shape, got.user_names, got.step_s) == (wanted.shape, wanted.user_names, wanted.step_s)
        np.testing.assert_array_equal(got.snapshot(3, None).estimate, wanted.snapshot(3, None).estimate)
        assert np.load(Path("compose", mount["source"])).size <= np.prod(shape) / 3
        assert alone.stations[0].power_dbm == 7


def test_feeds_reach_the_radio_on_the_host(tmp_path):
    (tmp_path / "sockets").mkdir()
    stations = {
        "tcp": "csi = { stream = 'tcp://127.0.0.1:6001', shape = [4, 16] }\nsink = 'tcp://127.0.0.1:6002?tags=on'",
        "ipc": f"sink = 'ipc://{tmp_path}/sockets/beams'",
    }
    generate(scenario(stations))
    coordinator, tcp, ipc = services().values()
    (port,) = coordinator["ports"]
    assert port.startswith("127.0.0.1:")
    assert f"--connect=tcp://{port.removesuffix(':5555')}" in words(tcp)
    assert (tcp["network_mode"], "networks" in tcp, "--insecure" in words(tcp)) == ("host", False, False)
    assert ipc["networks"] == ["backhaul"]
    mount = {"type": "bind", "source": "../sockets", "target": f"{tmp_path}/sockets", "read_only": False}
    assert mount | {"bind": {"create_host_path": False}} in ipc["volumes"]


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
        assert "--insecure" not in words(merged("docker-compose.yml", "docker-compose.testbed.yml")[name])
        assert ("ports" in service, "ports" in main[name]) == (name == "coordinator", False)


def test_names_stay_text_and_services_differ():
    names = ["<b>x</b> $HOME ${A:-b}", '-it\'s "x"; \\', "a/b", "a b", "a-b-2", "Coordinator", "基", "站", "no", "1"]
    generate(scenario(dict.fromkeys(names, "")))
    agents = list(services().items())[1:]
    for name, (service, entry) in zip(names, agents, strict=True):
        assert "$" not in " ".join(words(entry)).replace("$$", "")
        assert f"--name={name}" in [word.replace("$$", "$") for word in words(entry)]
        assert service.replace("-", "").isalnum()
        assert service.isascii()


def test_flags_reach_the_ends_that_need_them():
    generate("--method=centralized", "--share-channel", "--seed=4", "--epochs=0", "--set=macro.count=1")
    commands = {name: set(words(service)) for name, service in services().items()}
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
        ({"a": "sink = 'tcp://0.0.0.0:6002'"}, [], "feeds have no keys.*--insecure"),
        ({"a": "sink = 'ipc://beams'"}, [], "give its full path"),
        ({"a": ""}, ["--source=sub"], "give --source a checkout"),
        ({"a": ""}, ["--out=a.npy"], "is a file"),
    ],
)
def test_refusals_write_nothing(stations, flags, message):
    with pytest.raises(InputError, match=message):
        generate(scenario(stations, ["a.npy", "sub/b.npy", "runs/a.npy"]), *flags)
    assert not list(Path().rglob("*.yml"))


@pytest.mark.slow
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
    assert f"--method={method}" in words(services()["coordinator"])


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


def test_every_container_gets_the_site_list():
    generate(ROOT / "deploy/scenarios/town.toml", "--set", "stations.Old Mill.enabled=false", "--out", "compose")
    assert len(services()) == 1 + 18 + 1
    for service in services().values():
        assert "/in/sites/town-sites.csv" in str(service["volumes"])
        settings = [word for word in service["command"] if word.startswith("--set=")]
        assert settings == ['--set=sites="/in/sites/town-sites.csv"', "--set=stations.Old Mill.enabled=false"]
