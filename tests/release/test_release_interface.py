"""What a program, a shell script or an agent that was written against an earlier release relies on."""

import re
from importlib import import_module

import numpy as np
import pytest
import typer
from release_support import RELEASES, SHORTFALL, is_as_good

import vhetnet
from vhetnet.common.scenario import build_scenario, load_scenario
from vhetnet.common.wire.codec import decode, encode
from vhetnet.memory import MemoryNetwork

each_release = pytest.mark.parametrize("release", RELEASES, ids=str)


def each_entry_of(part):
    entries = [(release, name, then) for release in RELEASES for name, then in release.description[part].items()]
    return pytest.mark.parametrize(("name", "then"), [pytest.param(*e[1:], id=f"{e[0]}-{e[1]}") for e in entries])


@each_release
def test_a_users_program_runs(release):
    release.program.use_the_interface()


def objective_of(name, figure):
    if "for the sum rate" in name:
        return sum(figure["se"])
    return min(figure["se"]) if "for max-min" in name else figure["pf"]


@each_release
def test_default_results_are_the_releases(release):
    """A fixed rule gives the same beams. A solve gives the same SEs, unless it gets closer to the optimum."""
    today = release.program.figures()
    assert list(today) == list(release.description["figures"])
    for name, then in release.description["figures"].items():
        now = today[name]
        assert now["status"] == then["status"], name
        if name.split()[0] in ("centralized-rzf", "local-rzf", "mrt"):
            assert now["pf"] == pytest.approx(then["pf"], abs=1e-6), name
            assert now["se"] == pytest.approx(then["se"], abs=1e-5), name
        elif name == "price for max-min":
            # It levels the surrogate SEs. On the way the least true SE overshoots, so higher is not closer.
            settings = {"objective": "max-min", "price.tolerance": 1e-6}
            optimum = vhetnet.solve(*vhetnet.draw_network(2, release.program.SCENARIO), "price", settings=settings).se
            assert abs(min(now["se"]) - min(optimum)) <= abs(min(then["se"]) - min(optimum)) + SHORTFALL
        else:
            assert is_as_good(objective_of(name, now), objective_of(name, then)), name
            is_better = objective_of(name, now) > objective_of(name, then) + 1e-5
            assert is_better or now["se"] == pytest.approx(then["se"], abs=10 * SHORTFALL), name


@each_release
def test_moving_users_have_the_releases_channels(release):
    network = MemoryNetwork(build_scenario({}, release.description["moving"]["settings"]))
    se = [outcome.record["se"] for outcome in network.epochs(3)]
    for now, then in zip(se, release.description["moving"]["se"], strict=True):
        assert now == pytest.approx(then, abs=0.1)  # another draw of the channel would move them by whole bits


@each_entry_of("commands")
def test_every_flag_is_accepted(name, then):
    from vhetnet.cli import COMMANDS

    assert name in COMMANDS
    app = typer.Typer(add_completion=False)
    app.command(name)(getattr(import_module(f"vhetnet.cli.{name}"), name))
    command = typer.main.get_command(app)
    needed = ["x" for required in then["arguments"] if required]
    needed += [word for flag in then["required"] for word in (flag, "1")]
    command.make_context(name, list(needed))  # nothing more has become required
    for flag, kind in then["flags"].items():
        value = {"--format": "json"}.get(flag, "1")
        words = [flag] if kind == "switch" else [flag, value]
        command.make_context(name, [*needed, *words])


@each_release
def test_every_scenario_key_is_accepted(release):
    files = list(release.samples.glob("every-key*.toml"))
    text = "".join(file.read_text() for file in files)
    assert all(load_scenario(file).stations for file in files)
    assert [key for key in release.description["keys"] if not re.search(rf"\b{key}\b", text)] == ["count"]
    scenario = load_scenario(release.samples / "every-key.toml")
    assert scenario.station("platform").backhaul.rate_kbps == 2000
    assert scenario.station("roof").csi.variable == ("re", "im")
    assert len(build_scenario({"macro": {"count": 2}, "haps": {"count": 0}}).stations) == 2


CORRECTED_DEFAULTS = {
    ".radio.overhead": "0.14 left out the guards and the cyclic prefix, and gave more than a 5G carrier carries",
    ".joint.subbands": "16 subbands gained nothing on a wide urban channel",
}


@each_release
def test_every_default_is_the_releases(release):
    def differences(now, then, path):
        if path in CORRECTED_DEFAULTS:
            return []
        if isinstance(then, dict):
            return [found for key in then for found in differences(now[key], then[key], f"{path}.{key}")]
        if isinstance(then, list) and len(now) == len(then):
            return [found for pair in zip(now, then, strict=True) for found in differences(*pair, path)]
        return [] if now == then else [f"{path}: {then} has become {now}"]

    assert differences(build_scenario({}).model_dump(mode="json"), release.description["defaults"], "") == []


@each_entry_of("messages")
def test_every_wire_message_is_read_and_written_as_it_was(name, then):
    payload = bytes.fromhex(then["hex"])
    message, number = decode(payload, then["direction"])
    assert message.kind == name.split()[0]
    if "read" not in then:
        assert encode(message, number) == payload
        return
    # Coded arrays are written by the quantizer, which test_release_processes.py checks.
    for field, value in decode(bytes.fromhex(then["read"]), then["direction"])[0]:
        if isinstance(value, np.ndarray):
            np.testing.assert_allclose(getattr(message, field), value, rtol=1e-6)
        else:
            assert getattr(message, field) == value
