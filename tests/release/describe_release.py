"""Print, as JSON, what release 0.1.0 accepts and computes. It runs on that release's code, not on today's."""

import json
from importlib import import_module

import numpy as np
import typer
import users_program

from common.scenario import Scenario, build_scenario
from common.wire import messages
from common.wire.codec import encode
from vhetnet import memory
from vhetnet.cli import COMMANDS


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
    """One message of each kind, with as many of its fields as any run fills in."""
    seen = [
        messages.Refuse(reason="no such station", final=True),
        messages.Fault(reason="a bad snapshot", final=False),
        messages.Ping(),
        messages.Pong(busy=True),
        messages.Report(achieved=np.ones((2, 1, 2), np.float32), fallbacks=1),
    ]
    memory.encode = lambda message, number: seen.append(message) or b""
    for method in ("admm", "price", "compressed", "centralized"):
        settings = {"users": 2, "macro.count": 1, "macro.antennas": 3, "haps.antennas": 3, "csi_error_db": -20}
        memory.Network(build_scenario({}, settings | {"method": method}), metered=True).epoch()
    found = {}
    for message in sorted(seen, key=lambda message: len(encode(message, 0))):
        direction = "up" if type(message) in messages.UP else "down"
        found[message.kind] = {"direction": direction, "hex": encode(message, 5).hex()}
    assert len(found) == len(messages.UP + messages.DOWN)
    return found


def moving_users():
    settings = {"users": 3, "macro.count": 1, "method": "price", "model.speed_mps": 1.4, "csi_error_db": -30}
    se = [outcome.record["se"] for outcome in memory.Network(build_scenario({}, settings)).epochs(3)]
    return {"settings": settings, "se": se}


def keys():
    schema = Scenario.model_json_schema()
    return sorted({key for table in (schema, *schema["$defs"].values()) for key in table["properties"]})


users_program.use_the_interface()
description = {
    "commands": commands(),
    "messages": wire_messages(),
    "keys": keys(),
    "defaults": build_scenario({}).model_dump(mode="json"),
    "figures": users_program.figures(),
    "moving": moving_users(),
}
print(json.dumps(description, indent=1))
