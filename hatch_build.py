"""The build's one extra step: compile the C kernel where that is possible. Without it, vhetnet runs on NumPy."""

import os
import platform
import runpy
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


def platform_tag(pythons_platform: str, machine: str) -> str:
    """A universal2 Python on macOS runs on two kinds of CPU, but the kernel is compiled for this machine's alone."""
    return pythons_platform.replace("universal2", machine).replace("-", "_").replace(".", "_")


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        """Build for this CPU into the checkout for an editable install, and otherwise for every CPU into the wheel."""
        folder = Path(self.root, "common", "kernel")
        builder = runpy.run_path(str(folder / "build.py"))
        self._scratch = tempfile.TemporaryDirectory()
        library = Path(folder if version == "editable" else self._scratch.name, builder["LIBRARY"])
        objects = builder["OBJECTS"] if os.access(folder, os.W_OK) else Path(self._scratch.name)
        try:
            builder["build"](library, version != "editable", self.app.display_info, objects)
        except builder["BuildError"] as error:
            self.app.display_warning(f"vhetnet will run on NumPy, as the C kernel cannot be built: {error}")
            return
        if version != "editable":
            build_data["force_include"][str(library)] = f"vhetnet/common/kernel/{library.name}"
            build_data["tag"] = f"cp311-abi3-{platform_tag(sysconfig.get_platform(), platform.machine())}"
            build_data["pure_python"] = False

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
