"""The images of the Compose tests. Run as a script, it builds them ahead of the tests; it needs no package.

The base is $BASE_IMAGE if that is set. For root with debootstrap it is a stand-in, so that nothing is pulled: Debian's
Python and GCC, with wheels that pip finds without a network. For anyone else it is the Dockerfile's default.
"""

import fcntl
import hashlib
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import tomllib
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]
SUITE, PYTHON = "bookworm", "3.11"
CACHE_IMAGE = "vhetnet-test-cache"
PACKAGES = "python3-venv,libpython3-dev,gcc,libc6-dev"


def run(*command, check=True, timeout=900, **options):
    done = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=timeout, stdin=subprocess.DEVNULL, **options
    )
    assert not (check and done.returncode), f"{done.args} gave {done.returncode}:\n{done.stdout}\n{done.stderr}"
    return done


def prepare():
    """Build the base and fill the engine's layer cache. Return the base's name, or None for the default."""
    with _one_at_a_time():
        base = os.environ.get("BASE_IMAGE") or None
        if base is None and os.getuid() == 0 and shutil.which("debootstrap"):
            base = _stand_in()
        argument = [f"--build-arg=BASE_IMAGE={base}"] if base else []
        built = run(
            "docker", "build", *argument, "-f", ROOT / "deploy/Dockerfile", "-t", CACHE_IMAGE, ROOT, check=False
        )
        hint = "" if base else "\nIf no image can be pulled here, install debootstrap and run the tests as root."
        assert built.returncode == 0, built.stdout + built.stderr + hint
        return base


@contextmanager
def _one_at_a_time():
    with open(__file__) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _stand_in():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    requirements = [*project["build-system"]["requires"], *project["project"]["dependencies"]]
    if platform.machine() == "x86_64":
        requirements.append("ecos")  # pip reads markers for this Python, not the image's
    recipe = "".join([*requirements, (ROOT / "constraints.txt").read_text(), Path(__file__).read_text()])
    image = f"vhetnet-test-base:{hashlib.sha256(recipe.encode()).hexdigest()[:12]}"
    if run("docker", "image", "inspect", image, check=False).returncode:
        with tempfile.TemporaryDirectory() as scratch, ThreadPoolExecutor() as pool:
            system, wheels, archive = (Path(scratch, name) for name in ("system", "wheels", "system.tar"))
            download = pool.submit(_download_wheels, requirements, wheels)
            _unpack_debian(system)
            download.result()
            wheels.rename(system / "wheels")
            run("tar", "-C", system, "-cf", archive, ".")
            path = "/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
            run("docker", "import", f"--change=ENV PATH={path} PIP_NO_INDEX=1 PIP_FIND_LINKS=/wheels", archive, image)
    return image


def _download_wheels(requirements, folder):
    options = f"--python-version={PYTHON}", "--only-binary=:all:", "-c", ROOT / "constraints.txt", "-d", folder
    run(sys.executable, "-m", "pip", "download", *options, *requirements)


def _unpack_debian(system):
    """Only the first stage of debootstrap: configuring the packages would take minutes, and Python runs without."""
    run("debootstrap", "--foreign", "--variant=minbase", f"--include={PACKAGES}", SUITE, system, *_debian_mirror())
    archives = system / "var/cache/apt/archives"
    unpack = 'for deb in *.deb; do dpkg-deb --fsys-tarfile "$deb" | tar -x --keep-directory-symlink -C "$0"; done'
    run("bash", "-e", "-o", "pipefail", "-c", unpack, system, cwd=archives)
    if (system / "proc").is_symlink():  # as debootstrap leaves it in a container; BuildKit needs a folder
        (system / "proc").unlink()
        (system / "proc").mkdir()
    (system / "usr/bin/cc").symlink_to("gcc")
    for name in ("passwd", "group"):
        shutil.copy(system / f"usr/share/base-passwd/{name}.master", system / "etc" / name)
    for folder in (archives, "var/lib/apt", "debootstrap", "usr/share/doc", "usr/share/locale", "usr/share/man"):
        shutil.rmtree(system / folder)
    for unused in (
        "usr/lib/gcc/*/*/lib?san.a",
        "usr/lib/gcc/*/*/lto1",
        "usr/bin/*lto-dump*",
        "usr/lib/**/libpython*.a",
    ):
        for file in system.glob(unused):
            file.unlink(missing_ok=True)
    run("chroot", system, "/usr/bin/python3", "-m", "compileall", "-q", f"/usr/lib/python{PYTHON}")


def _debian_mirror():
    """The one that apt uses for Debian itself, in a list; an empty list leaves the choice to debootstrap."""
    if not shutil.which("apt-get"):
        return []
    mirrors = run("apt-get", "indextargets", "--format", "$(REPO_URI)", "Origin: Debian", "Label: Debian").stdout
    return mirrors.split()[:1]


if __name__ == "__main__":
    print(f"Built {CACHE_IMAGE} on {prepare() or 'the default base'}")
