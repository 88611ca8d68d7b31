"""`python tests/kernel_sanitizers.py [pytest's flags]`: the kernel's tests, under ASan and UBSan. It needs GCC.

The instrumented kernel has every instruction set. It is linked into a copy of the package, so the one in the
checkout stays as it is.
On an x86 CPU without AVX-512, that variant is imitated with AVX2, so that its vectors of 64 bytes are tested too.
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from vhetnet.common import kernel
from vhetnet.common.kernel import build

ROOT = Path(__file__).parent.parent
FLAGS = "-O1 -g -fsanitize=address,undefined -fno-sanitize-recover=all -fno-omit-frame-pointer -Wall -Wextra -Werror"
FLAGS += " -Wno-unused-function"  # no one file uses all that a header offers


def address_sanitizer():
    """Its runtime, which must be loaded before a Python that was built without it."""
    if not shutil.which("gcc"):
        sys.exit("error: the sanitizers need GCC; install gcc")
    library = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    if not os.path.isabs(library):
        sys.exit("error: this GCC has no libasan; install it")
    return library


def main(flags):
    runtime = address_sanitizer()
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "vhetnet", Path(folder, "vhetnet"), ignore=shutil.ignore_patterns("*.so", "__pycache__"))
        in_copy = os.environ | {"PYTHONPATH": folder}
        os.environ.update(CC="gcc", CFLAGS=FLAGS + ("" if "avx512" in kernel.paths() else " -DIMITATE_AVX512"))
        try:
            build.build(Path(folder, "vhetnet", "common", "kernel", build.LIBRARY), every_set=True)
        except build.BuildError as error:
            return f"error: {error}"
        sanitized = {
            "LD_PRELOAD": runtime,
            "ASAN_OPTIONS": "detect_leaks=0",  # Python does not free everything at exit
            "PYTHONMALLOC": "malloc",  # so that small arrays and copies have guard zones too
            "VHETNET_KERNEL": "portable",  # a kernel that does not load is then an error, and no reason to skip
        }
        tests = ROOT / "tests" / "common" / "kernel"
        pytest = [sys.executable, "-m", "pytest", "--capture=sys", f"--ignore={tests / 'test_kernel_build.py'}"]
        return subprocess.call(
            [*pytest, "-m", "slow or not slow", str(tests), *flags], cwd=folder, env=in_copy | sanitized
        )


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
