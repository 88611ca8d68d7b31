"""What the server of warm_start.py loads once, before it forks any command."""

import gc
from importlib import import_module

from vhetnet.cli import COMMANDS
from vhetnet.common.scenario import build_scenario
from vhetnet.common.wire.codec import prepare_validators

for name in COMMANDS:
    import_module(f"vhetnet.cli.{name}")
for name in ("coordinator.process", "bs_agent.process", "launch.local_run"):
    import_module(f"vhetnet.{name}")
for name in ("run", "comparison", "study"):
    import_module(f"vhetnet.reports.{name}")
build_scenario({})
prepare_validators()
gc.freeze()
