"""Print, as JSON, what an earlier release accepts and computes. It runs on that release's code, not on today's."""

import json
from importlib import import_module

import numpy as np
import typer
from release_support import FIRST, RELEASES, SECOND, THIRD

import vhetnet
from vhetnet import memory
from vhetnet.cli import COMMANDS

RELEASE = next(release for release in RELEASES if release.version == vhetnet.__version__)
scenario, messages, codec = (
    import_module(f"{RELEASE.lower_packages_in}.common.{name}".lstrip("."))
    for name in ("scenario", "wire.messages", "wire.codec")
)
Network = getattr(memory, "MemoryNetwork", None) or memory.Network
SMALL = {"users": 2, "macro.count": 1, "macro.antennas": 3, "haps.antennas": 3, "csi_error_db": -20}


def commands():
    found = {}
    for name in COMMANDS:
        app = typer.Typer(add_completion=False)
        app.command(name)(getattr(import_module(f"vhetnet.cli.{name}"), name))
        parameters = typer.main.get_command(app).params
        options = [p for p in parameters if p.param_type_name == "option"]
        found[name] = {
            "arguments": [p.required for p in parameters if p.param_type_name == "argument"],
            "flags": {flag: "switch" if p.is_flag else "value" for p in options for flag in p.opts + p.secondary_opts},
            "required": [p.opts[0] for p in options if p.required],
        }
    return found


def wire_messages():
    """One message of each kind, with as many of its fields as any run fills in.

    One whose arrays are coded in few bits is also given as it was read, with plain arrays.
    """
    seen = [
        messages.Refuse(reason="no such station", final=True),
        messages.Fault(reason="a bad snapshot", final=False),
        messages.Ping(),
        messages.Pong(busy=True),
        messages.Report(achieved=np.ones((2, 1, 2), np.float32), fallbacks=1),
    ]
    runs = [{"method": method} for method in ("admm", "price", "compressed", "centralized")]
    if RELEASE is not FIRST:
        seen += [
            messages.Ready(age_s=0.5, knows_later=True, labels=bytes(8), empty=b"\1", implausible_snr_db=200),
            messages.Describe(),
            messages.Description(labels=b'["van","tram"]'),
            messages.Exclude(reason="a user is named twice"),
        ]
        neighbours = {"users_per_station": 1, "neighbours.evaluation": "far-power", "macro.max_age_s": 1}
        runs += [
            {"method": "price", "power_limit": "antenna", "model.speed_mps": 1, "air.delay_s": 0.01} | neighbours,
            {"method": "track", "track.frames": 2} | neighbours,
            {"method": "compressed", "users": 8, "macro.antennas": 8, "haps.antennas": 8, "csi_error_db": None},
            {"method": vhetnet.register_method(SECOND.program.OwnMethod), "options.exponent": 1},
        ]
    if RELEASE is THIRD:
        walking = {"model.speed_mps": 1.4, "model.step_s": 0.001, "csi_error_db": -30, "users": 4}
        runs += [
            {"method": "compressed", "quantize": True, "radio.evm_percent": 3.5, "radio.weight_bits": 12},
            {"method": "price", "quantize": True, "fairness": "band", "subcarriers": 2, "user_antennas": 2},
            {"method": "track", "track.frames": 2, "fairness": "band", "subcarriers": 4, "denoise": True},
            {"method": "joint-track", "track.frames": 60} | walking,
        ]
    memory.encode = lambda message, number: seen.append(message) or b""
    for settings in runs:
        list(Network(scenario.build_scenario({}, SMALL | settings), metered=True).epochs(2))
    found = {}
    for message in sorted(seen, key=lambda message: len(codec.encode(message, 0))):
        direction = "up" if type(message) in messages.UP else "down"
        payload = codec.encode(message, 5)
        as_read = codec.encode(*codec.decode(payload, direction))
        if as_read == payload:
            found[message.kind] = {"direction": direction, "hex": payload.hex()}
        else:
            found[f"{message.kind} in few bits"] = {"direction": direction, "hex": payload.hex(), "read": as_read.hex()}
    assert {name.split()[0] for name in found} == {cls.kind for cls in messages.UP + messages.DOWN}, set(found)
    return found


def moving_users():
    settings = {"users": 3, "macro.count": 1, "method": "price", "model.speed_mps": 1.4, "csi_error_db": -30}
    se = [outcome.record["se"] for outcome in Network(scenario.build_scenario({}, settings)).epochs(3)]
    return {"settings": settings, "se": se}


def keys():
    schema = scenario.Scenario.model_json_schema()
    return sorted({key for table in (schema, *schema["$defs"].values()) for key in table.get("properties", ())})


RELEASE.program.use_the_interface()
description = {
    "commands": commands(),
    "messages": wire_messages(),
    "keys": keys(),
    "defaults": scenario.build_scenario({}).model_dump(mode="json"),
    "figures": RELEASE.program.figures(),
    "moving": moving_users(),
}
print(json.dumps(description, indent=1))
