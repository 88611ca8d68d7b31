"""The words of many agents on one terminal."""

import threading

from vhetnet.common.process import Notice

GATHER_S = 0.5
MOST_NAMES = 3


class GroupedNotices:
    """Says once what several of a process's agents say at about the same time, after their names.

    The words of a lone agent are passed on at once, and as they are.
    """

    def __init__(self, say: Notice, agents: int) -> None:
        self._say, self._is_alone = say, agents == 1
        self._lock = threading.Lock()
        self._names_by_text: dict[str, list[str]] = {}

    def add(self, name: str, text: str) -> None:
        if self._is_alone:
            self._say(text)
            return
        with self._lock:
            if not self._names_by_text:
                timer = threading.Timer(GATHER_S, self.flush)
                timer.daemon = True
                timer.start()
            names = self._names_by_text.setdefault(text, [])
            if name not in names:
                names.append(name)

    def flush(self) -> None:
        with self._lock:
            gathered, self._names_by_text = self._names_by_text, {}
            for text, names in gathered.items():
                who = ", ".join(names[:MOST_NAMES])
                if len(names) > MOST_NAMES:
                    who += f" and {len(names) - MOST_NAMES} more"
                self._say(f"{who}: {text}")
