"""`--help` is true."""

import pytest

from vhetnet.cli import COMMANDS
from vhetnet.common.methods import BUILT_IN, METHODS


@pytest.mark.parametrize("command", COMMANDS)
def test_no_flag_seems_to_take_a_value(lab, command):
    text = lab.start(command, "--help").ends()
    assert "bool" not in text.lower()
    if command == "compare":
        left_out = ", ".join(name for name in BUILT_IN if name not in METHODS)
        assert f"leaves out {left_out}." in " ".join(text.split()).replace("- ", "-")
