"""`vhetnet compose` and the files in deploy/, without an engine."""

import shlex
import shutil
import sys
from pathlib import Path

import pytest
import typer
import yaml
from compose_images import ROOT, run
from compose_support import vhetnet

from vhetnet.cli.compose import compose
from vhetnet.common.errors import InputError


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
    Path("net.toml").write_text("".join(tables), "utf-8")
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


@pytest.mark.skipif(not shutil.which("systemd-analyze"), reason="needs systemd-analyze")
def test_systemd_accepts_the_unit(tmp_path):
    unit = tmp_path / "vhetnet-agent.service"
    unit.write_text((ROOT / "deploy" / unit.name).read_text().replace("/opt/vhetnet/bin/vhetnet", sys.executable))
    verified = run("systemd-analyze", "verify", unit)
    assert unit.name not in verified.stdout + verified.stderr
