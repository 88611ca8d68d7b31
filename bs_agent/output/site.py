"""Where an agent's beams go. Each sector of a site has its own radio and its own files."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Future
from pathlib import Path

from vhetnet.bs_agent.local.release import Release
from vhetnet.bs_agent.local.sectors import terms_of_sectors
from vhetnet.bs_agent.output.delivery import Output
from vhetnet.bs_agent.sources.base import Source
from vhetnet.common.wire.messages import Welcome


class AgentOutput:
    """The `Output` of each of the agent's stations, by name. The methods are those of one, applied to all."""

    def __init__(self, outputs: Mapping[str, Output]) -> None:
        self._by_name, self._all = outputs, list(outputs.values())

    @property
    def last_at(self) -> float:
        return self._all[0].last_at

    @property
    def deliveries(self) -> list[Future[None]]:
        return _those_given(output.delivery for output in self._all)

    @property
    def sink_may_wait(self) -> bool:
        return any(output.sink_may_wait for output in self._all)

    @property
    def sink_is_busy(self) -> bool:
        return any(output.sink_is_busy for output in self._all)

    @property
    def folder(self) -> Path | None:
        """Where the last beams are, if there are any. For a site it holds a folder for each sector."""
        first = self._all[0]
        folder = None if first.last is None else first.files.folder(first.last.run)
        return folder if folder is None or len(self._all) == 1 else folder.parent

    def check_shapes(self, source: Source) -> None:
        for output, shape in zip(self._all, source.sector_shapes, strict=True):
            output.files.check_shape(shape)

    def accept(self, terms: Welcome, source: Source) -> None:
        for output, own, shape in zip(self._all, terms_of_sectors(terms), source.sector_shapes, strict=True):
            output.accept(own, shape)

    def release(self, release: Release) -> None:
        self._by_name[release.station].release(release)

    def warn_of_abandoned_beams(self) -> bool:
        return sum(output.warn_of_abandoned_beams() for output in self._all) > 0

    def mark_stale(self) -> bool:
        return sum(output.mark_stale() for output in self._all) > 0

    def end(self, stale: bool) -> None:
        for output in self._all:
            output.end(stale)

    def flush(self) -> Future[None]:
        return self._all[0].flush()  # they have one writer

    def check_files(self, may_go_on: bool = False) -> None:
        for output in self._all:
            output.check_files(may_go_on)

    def check_sink(self) -> None:
        for output in self._all:
            output.check_sink()

    def close(self) -> list[Future[None]]:
        return _those_given(output.close() for output in self._all)


def _those_given(futures: Iterable[Future[None] | None]) -> list[Future[None]]:
    return [future for future in futures if future is not None]
