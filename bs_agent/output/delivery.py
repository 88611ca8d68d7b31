"""Where a station's beams go: first to its sink, then to its folder of the run."""

import dataclasses
import threading
import time
from concurrent.futures import Future

from vhetnet.bs_agent.output.beam_files import BeamFiles, DiskWriter, Entry
from vhetnet.bs_agent.output.sinks import PluginSink, Sink
from vhetnet.bs_agent.site.release import Release


class Output:
    """Any thread may call it, and no call waits for the sink or the disk."""

    def __init__(self, files: BeamFiles, writer: DiskWriter, sink: Sink | None) -> None:
        self.files, self._writer, self._sink = files, writer, sink
        self._lock = threading.Lock()
        self._ended = False
        self.last: Release | None = None
        self.last_at = 0.0
        """When the last release was made, on the clock of `time.monotonic`."""
        self.delivery: Future[None] | None = None
        """Done when the sink has taken the last release, if it does not do so at once."""

    @property
    def sink_may_wait(self) -> bool:
        return isinstance(self._sink, PluginSink)

    @property
    def sink_is_busy(self) -> bool:
        return isinstance(self._sink, PluginSink) and self._sink.is_busy

    def release(self, release: Release) -> None:
        with self._lock:
            if not self._ended:
                self._pass_on(release)

    def warn_of_abandoned_beams(self) -> bool:
        """Tell the sink that what a killed agent left it is stale. Return whether there was anything."""
        release = self.files.abandoned()
        if release is not None:
            self.release(dataclasses.replace(release, stale=True))
        return release is not None

    def mark_stale(self) -> bool:
        """Say, once, that the other stations may have moved on from the last beams. Return whether that is news."""
        with self._lock:
            return not self._ended and self._mark_stale()

    def end(self, stale: bool) -> None:
        """Take no more beams. The last ones go stale, or else they are the result of the run."""
        with self._lock:
            if self._ended:
                return
            self._ended = True
            if stale:
                self._mark_stale()
            elif self.last is not None and not self.last.stale:
                self._writer.submit(self.files, Entry(self.last, time.time(), final=True))

    def flush(self) -> Future[None]:
        """Done when the files are written, or have failed."""
        return self._writer.flush()

    def check_files(self) -> None:
        """Raise what kept the files from being written, such as a full disk."""
        if self.files.failure is not None:
            raise self.files.failure

    def check_sink(self) -> None:
        """Raise, once, what the sink has raised for a frame."""
        if isinstance(self._sink, PluginSink) and (failure := self._sink.frame_failure) is not None:
            self._sink.frame_failure = None
            raise failure

    def close(self) -> None:
        if self._sink is not None:
            self._sink.close()

    def _mark_stale(self) -> bool:
        if self.last is None or self.last.stale:
            return False
        self._pass_on(dataclasses.replace(self.last, stale=True))
        return True

    def _pass_on(self, release: Release) -> None:
        self.last, self.last_at = release, time.monotonic()
        if self._sink is not None:
            self.delivery = self._sink(release)
        self._writer.submit(self.files, Entry(release, time.time()))
