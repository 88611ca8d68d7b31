"""The soak's own account of a run's logs, kept apart from the coordinator's code and from its deleting of old parts."""

import json
import os
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import IO

from benchmarks.soak_testbed import SET_ASIDE, SoakFailure


class Ledger:
    """It holds each part of a log open from when it first sees it, so it reads a deleted part to the end too."""

    def __init__(self, folder: Path) -> None:
        self.epochs: list[int] = []  # in the order read
        self.statuses: Counter[str] = Counter()
        self.missing_in_last: list[str] = []
        self.wire_bytes: Counter[tuple[str, str]] = Counter()  # by station and direction
        self._folder, self._last_epoch = folder, 0
        self._open: dict[int, tuple[str, IO[bytes]]] = {}  # by inode, in the order seen

    def catch_up(self) -> None:
        for path in sorted(self._folder.parent.glob(f"{SET_ASIDE}/*")):
            if (name := path.name.partition("-")[2].partition(".")[0]) in ("epochs", "wire"):
                self._hold(name, path)
            path.unlink()
        for name in ("epochs", "wire"):
            for path in [*sorted(self._folder.glob(f"{name}.0*.jsonl")), self._folder / f"{name}.jsonl"]:
                self._hold(name, path)
        for inode, (name, file) in list(self._open.items()):
            is_complete = os.fstat(file.fileno()).st_nlink == 0 and self._has_successor(name)
            self._read(name, file)
            if is_complete:
                self._open.pop(inode)[1].close()

    def check_epochs(self, reported: int) -> None:
        lost = sorted(set(range(reported)) - set(self.epochs))
        doubled = [epoch for epoch, count in Counter(self.epochs).items() if count > 1]
        if lost or doubled or len(self.epochs) != reported:
            raise SoakFailure(
                f"result.json counts {reported} epochs and the log {len(self.epochs)}; lost {lost}, doubled {doubled}"
            )

    def close(self) -> None:
        for _, file in self._open.values():
            file.close()

    def _hold(self, name: str, path: Path) -> None:
        with suppress(FileNotFoundError):
            if path.stat().st_ino not in self._open:
                file = path.open("rb")
                if self._open.setdefault(os.fstat(file.fileno()).st_ino, (name, file))[1] is not file:
                    file.close()

    def _has_successor(self, name: str) -> bool:
        """The coordinator may still write to a deleted file, until it has started a newer one."""
        return (self._folder / f"{name}.jsonl").exists()

    def _read(self, name: str, file: IO[bytes]) -> None:
        for raw in file.readlines():
            if not raw.endswith(b"\n"):
                file.seek(-len(raw), os.SEEK_CUR)
                return
            try:
                line = json.loads(raw)
            except ValueError:
                continue  # a kill cut it short
            if name == "epochs":
                self.epochs.append(line["epoch"])
                self.statuses[line["status"]] += 1
                if line["epoch"] >= self._last_epoch:
                    self._last_epoch, self.missing_in_last = line["epoch"], line["missing_stations"]
            elif line["station"] is not None:
                self.wire_bytes[line["station"], line["direction"]] += line["wire_bytes"]
