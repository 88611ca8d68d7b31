"""What a program, a shell script or an agent that was written against release 0.1.0 relies on."""

import re
from importlib import import_module

import numpy as np
import pytest
import typer
import users_program
from release_support import SAMPLES, sample_json

from vhetnet.common.scenario import build_scenario, load_scenario
from vhetnet.common.wire.codec import decode, encode
from vhetnet.memory import Network

RELEASE = sample_json("release.json")


def test_a_users_program_runs():
    users_program.use_the_interface()


def test_default_results_are_the_releases():
    """Rounding may move where a solve stops, by far less than its tolerance. The fixed rules have no such excuse."""
    today = users_program.figures()
    assert list(today) == list(RELEASE["figures"])
    for name, then in RELEASE["figures"].items():
        tolerance = 1e-6 if name in ("centralized-rzf", "local-rzf", "mrt") else 2e-3
        assert today[name]["status"] == then["status"], name
        assert today[name]["pf"] == pytest.approx(then["pf"], abs=tolerance), name
        assert today[name]["se"] == pytest.approx(then["se"], abs=10 * tolerance), name


def test_moving_users_have_the_releases_channels():
    network = Network(build_scenario({}, RELEASE["moving"]["settings"]))
    se = [outcome.record["se"] for outcome in network.epochs(3)]
    np.testing.assert_allclose(se, RELEASE["moving"]["se"], atol=0.02)


@pytest.mark.parametrize("name", RELEASE["commands"])
def test_every_flag_is_accepted(name):
    from vhetnet.cli import COMMANDS

    assert name in COMMANDS
    app = typer.Typer(add_completion=False)
    app.command(name)(getattr(import_module(f"vhetnet.cli.{name}"), name))
    command, then = typer.main.get_command(app), RELEASE["commands"][name]
    needed = ["x" for required in then["arguments"] if required]
    needed += [word for flag in then["required"] for word in (flag, "1")]
    command.make_context(name, list(needed))  # nothing more has become required
    for flag, kind in then["flags"].items():
        value = {"--format": "json"}.get(flag, "1")
        words = [flag] if kind == "switch" else [flag, value]
        command.make_context(name, [*needed, *words])


def test_every_scenario_key_is_accepted():
    text = (SAMPLES / "every-key.toml").read_text()
    assert [key for key in RELEASE["keys"] if not re.search(rf"\b{key}\b", text)] == ["count"]
    scenario = load_scenario(SAMPLES / "every-key.toml")
    assert scenario.station("platform").backhaul.rate_kbps == 2000
    assert scenario.station("roof").csi.variable == ("re", "im")
    assert len(build_scenario({"macro": {"count": 2}, "haps": {"count": 0}}).stations) == 2


def test_every_default_is_the_releases():
    def differences(now, then, path):
        if isinstance(then, dict):
            return [found for key in then for found in differences(now[key], then[key], f"{path}.{key}")]
        if isinstance(then, list) and len(now) == len(then):
            return [found for pair in zip(now, then, strict=True) for found in differences(*pair, path)]
        return [] if now == then else [f"{path}: {then} has become {now}"]

    assert differences(build_scenario({}).model_dump(mode="json"), RELEASE["defaults"], "") == []


@pytest.mark.parametrize("kind", RELEASE["messages"])
def test_every_wire_message_is_read_and_written_as_it_was(kind):
    payload = bytes.fromhex(RELEASE["messages"][kind]["hex"])
    message, number = decode(payload, RELEASE["messages"][kind]["direction"])
    assert message.kind == kind
    assert encode(message, number) == payload
