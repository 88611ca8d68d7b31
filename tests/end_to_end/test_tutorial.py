"""docs/tutorial.md, block by block, as a reader follows it."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import ExitStack, suppress

import pytest
from support import ROOT, free_port

NUMBER = r"\d[\d,]*\d(?:\.\d+)?|\d(?:\.\d+)?"
TOLERANCE = 0.05
"""Another CPU may take one round more or less."""


def shows(shown, printed):
    """Whether a line of the page is this line of output, but for spacing, small changes of numbers, and `...`."""
    pieces = [re.split(NUMBER, piece) for piece in " ".join(shown.split()).split("...")]
    pattern = ".*?".join(f"({NUMBER})".join(map(re.escape, words)) for words in pieces)
    if not (match := re.fullmatch(pattern, " ".join(printed.split()))):
        return False
    wanted, found = ([float(n.replace(",", "")) for n in each] for each in (re.findall(NUMBER, shown), match.groups()))
    return found == pytest.approx(wanted, rel=TOLERANCE)


def test_a_shown_line_must_agree_in_words_and_figures():
    shown = "price  23 rounds in ... and 71,210 bytes"
    assert shows(shown, "price 24 rounds in 91.1 ms and 71,300 bytes")
    assert not shows(shown, "price 30 rounds in 91.1 ms and 71,210 bytes")
    assert not shows(shown, "admm 23 rounds in 91.1 ms and 71,210 bytes")


def installed_checkout(folder):
    """The real Makefile, in a folder where it finds its install done. That install is this Python."""
    (folder / "Makefile").symlink_to(ROOT / "Makefile")
    sources = "pyproject.toml", "constraints.txt", "hatch_build.py", "common/kernel/build.py"
    for name in (*sources, ".venv/.made", ".venv/.run", ".venv/bin/vhetnet"):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    (folder / ".venv/bin/vhetnet").write_text(f'#!/bin/sh\nexec {shlex.quote(sys.executable)} -m vhetnet "$@"\n')
    (folder / ".venv/bin/vhetnet").chmod(0o755)
    (folder / ".venv/bin/python").symlink_to(sys.executable)
    (folder / ".venv/bin/activate").write_text('PATH="$PWD/.venv/bin:$PATH"\n')


class Terminal(subprocess.Popen):
    def __init__(self, command, folder):
        environment = {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}
        streams = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "encoding": "utf-8"}
        super().__init__(command, cwd=folder, env=environment, start_new_session=True, **streams)

    def output(self):
        printed = self.communicate(timeout=240)[0]
        assert self.returncode == 0, printed
        return printed

    def close(self):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
            self.communicate()


def test_the_tutorial_runs_and_prints_what_it_shows(tmp_path):
    page = (ROOT / "docs" / "tutorial.md").read_text("utf-8").replace(":5555", f":{free_port()}")
    blocks = re.findall(r"([^\n]*)\n\n```(sh|python|toml|text)\n(.*?)```", page, re.DOTALL)
    assert len(blocks) == page.count("```") // 2 > 0
    installed_checkout(tmp_path)
    activation, printed, waiting = "", "", []
    with ExitStack() as stack:
        for sentence, language, code in blocks:
            if language == "toml":
                (tmp_path / re.search(r"`(.+)`:$", sentence)[1]).write_text(code, "utf-8")
                continue
            if language == "text":
                lines = iter(printed.splitlines())
                for shown in code.splitlines():
                    assert any(shows(shown, line) for line in lines), f"{shown}\nis not in\n{printed}"
                continue
            command = ["sh", "-ec", activation + code] if language == "sh" else [sys.executable, "-c", code]
            terminal = Terminal(command, tmp_path)
            stack.callback(terminal.close)
            activation += "".join(re.findall(r"^\. .*\n", code, re.MULTILINE))
            if re.match(r"# in a \w+ terminal", code):
                waiting.append(terminal)
                continue
            printed = terminal.output()
            while waiting:
                waiting.pop().output()
    assert [name for name in re.findall(r"`(runs/\S+)`", page) if not (tmp_path / name).exists()] == []
