"""Driving Compose and the engine from tests. Everything is named uniquely, and removed by that name."""

import json
import os
import shlex
import shutil
import subprocess
import sys
import time
import uuid
from pathlib import Path

import pytest
from compose_images import ROOT, run

OWNER = (1234, 1235) if os.getuid() == 0 else (os.getuid(), os.getgid())
"""The ordinary user whom a checkout belongs to."""


def unique():
    return f"vhetnet-test-{uuid.uuid4().hex[:10]}"


def compose_command():
    """$COMPOSE, or else Compose v2, or else docker-compose; None if there is none."""
    if "COMPOSE" in os.environ:
        return shlex.split(os.environ["COMPOSE"])
    if shutil.which("docker") and run("docker", "compose", "version", check=False).returncode == 0:
        return ["docker", "compose"]
    return ["docker-compose"] if shutil.which("docker-compose") else None


def fresh_checkout(folder):
    """What a clone would hold if the working tree were committed."""
    if not (ROOT / ".git").exists():
        pytest.skip("needs a git checkout")
    for name in run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT).stdout.split("\0"):
        if (ROOT / name).is_file() or (ROOT / name).is_symlink():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, folder / name, follow_symlinks=False)
    return folder


def hand_over(folder):
    run("chown", "-R", "{}:{}".format(*OWNER), folder)


def vhetnet(*arguments, cwd, check=True):
    return run(sys.executable, "-m", "vhetnet", *arguments, cwd=cwd, check=check)


def read(path):
    return json.loads(path.read_text()) if path.exists() else {}


def lines(path):
    """The whole lines of a log that may be growing."""
    return [json.loads(line) for line in path.read_text().split("\n")[:-1]] if path.exists() else []


def wait_for(condition, seconds=120):
    until = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < until, f"still waiting after {seconds} s"
        time.sleep(0.05)
    return value


def inspect(name):
    return json.loads(run("docker", "inspect", name).stdout)[0]


def exit_code(container):
    return int(run("docker", "wait", container, timeout=180).stdout)


def logs(container):
    done = run("docker", "logs", container)
    return done.stdout + done.stderr


class Project:
    """A Compose project in `folder`. Keywords become environment variables."""

    def __init__(self, folder, base):
        self.folder, self.name, self.files = Path(folder), unique(), []
        ambient = {key: value for key, value in os.environ.items() if not key.endswith("_FLAGS")}
        self.environment = ambient | {"COMPOSE_PROJECT_NAME": self.name, "VHETNET_IMAGE": self.name}
        self.environment |= {"BASE_IMAGE": base} if base else {}

    def compose(self, *arguments, check=True, **variables):
        files = [word for file in self.files for word in ("-f", file)]
        environment = self.environment | variables
        return run(*compose_command(), *files, *arguments, cwd=self.folder, env=environment, check=check, timeout=400)

    def containers(self):
        """Ids by service."""
        label, shown = (
            f"label=com.docker.compose.project={self.name}",
            '{{.Label "com.docker.compose.service"}} {{.ID}}',
        )
        listed = run("docker", "ps", "--all", "--filter", label, "--format", shown).stdout
        return dict(line.split() for line in listed.splitlines())

    def exit_codes(self):
        return {service: exit_code(container) for service, container in self.containers().items()}

    def runs(self):
        return sorted(path.parent for path in self.folder.glob("runs/*/result.json"))

    def close(self):
        for service, container in self.containers().items():
            print(f"--- {service}\n{logs(container)[-3000:]}")  # pytest shows it if the test has failed
            run("docker", "rm", "--force", container)
        label = f"label=com.docker.compose.project={self.name}"
        for network in run("docker", "network", "ls", "--quiet", "--filter", label).stdout.split():
            run("docker", "network", "rm", network)
        run("docker", "rmi", self.name, check=False)


class Host:
    """A container that stands for a machine with vhetnet installed, and with `folder` as root's home."""

    def __init__(self, image, folder, *options):
        self.folder = folder
        mount = f"--mount=type=bind,source={folder},target=/root"
        command = "docker", "run", "--detach", mount, "--workdir=/root", "--entrypoint=sleep", *options, image, "900"
        self.id = run(*command).stdout.strip()

    def start(self, script):
        return start("docker", "exec", self.id, "bash", "-ec", script)

    def close(self):
        run("docker", "exec", self.id, "chown", "-R", f"{os.getuid()}:{os.getgid()}", "/root")
        run("docker", "rm", "--force", self.id)


def start(*command, **options):
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    return subprocess.Popen(command, text=True, **pipes, **options)


def finish(process):
    """The output of a process that has to succeed."""
    output, _ = process.communicate(timeout=180)
    assert process.returncode == 0, output
    return output
