"""The channel of a site that is one agent: its sectors' channels, one above the other."""

import time
from collections.abc import Mapping, Sequence

import numpy as np

from vhetnet.bs_agent.local.channel import Snapshot
from vhetnet.bs_agent.local.sectors import terms_of_sectors
from vhetnet.bs_agent.sources.base import Source
from vhetnet.bs_agent.sources.live import Frame, LiveSource
from vhetnet.common.basics.arrays import Array
from vhetnet.common.basics.errors import InputError
from vhetnet.common.cooperation import StationGroup, site_digest
from vhetnet.common.wire.messages import Welcome

OUT_OF_STEP_S = 1.0
"""A sector's frame waits this long for those of the same number from the others."""


def agents_source(agent: StationGroup, sources: Mapping[str, Source]) -> Source:
    """The channel of an agent, from those of its stations by name."""
    parts = {station.name: sources[station.name] for station in agent.stations}
    if len(parts) == 1:
        return sources[agent.name]
    _check_alike(agent.name, parts)
    return (LiveSiteSource if isinstance(sources[agent.stations[0].name], LiveSource) else SiteSource)(
        agent.name, parts
    )


def _check_alike(site: str, parts: Mapping[str, Source]) -> None:
    def facts(source: Source) -> dict[str, object]:
        live = isinstance(source, LiveSource) and ("feed", "file or plug-in")[source.stands_still]
        shape, is_simulated = source.shape, source.world is not None
        return {
            "kind of channel (simulated, stored, watched or a feed)": (is_simulated, live),
            "number of subcarriers": (shape.subcarriers, shape.has_subcarriers),
            "number of snapshots": shape.snapshots,
            "users, or their order": None if is_simulated else (shape.users, source.user_names, source.user_indices),
        }

    (first, expected), *others = ((name, facts(source)) for name, source in parts.items())
    for name, found in others:
        if differing := next((what for what in found if found[what] != expected[what]), None):
            raise InputError(
                f"the sectors '{first}' and '{name}' of the site '{site}' differ in their {differing}; make them "
                "alike, or give them different `site`s"
            )


class SiteSource(Source):
    """Simulated sectors may each draw their own sample of the links. The site has a column for each of those."""

    def __init__(self, name: str, parts: Mapping[str, Source]) -> None:
        self._name, self._parts = name, list(parts.values())
        self.sectors = {name: part.shape for name, part in parts.items()}
        first, shapes = self._parts[0], self.sectors.values()
        self.network_layers = first.network_layers
        users = min(sum(shape.users for shape in shapes), first.network_layers or first.shape.users)
        self.shape = first.shape._replace(antennas=sum(shape.antennas for shape in shapes), users=users)
        self.user_names, self.user_indices, self.step_s = first.user_names, first.user_indices, first.step_s
        if digests := [part.world for part in self._parts if part.world is not None]:
            self.world = site_digest(digests)
        self._places: list[Array] | None = None  # of each sector's columns among the site's, unless they are the same
        self._columns: Array | None = None

    @property
    def network_columns(self) -> Array | None:
        return self._columns

    def hears_anew(self, epoch: int, seed: int) -> bool:
        return any(part.hears_anew(epoch, seed) for part in self._parts)

    def choose_links(self, epoch: int, seed: int) -> None:
        """The columns that the sectors leave over are filled with users whom none of them hears."""
        for part in self._parts:
            if part.hears_anew(epoch, seed):
                part.choose_links(epoch, seed)
        everyone = np.arange(self.network_layers or 0)
        columns = [everyone if part.network_columns is None else part.network_columns for part in self._parts]
        heard = np.zeros(len(everyone), bool)
        heard[np.concatenate(columns)] = True
        self._columns = chosen = np.sort(np.argsort(~heard, kind="stable")[: self.shape.users])
        self._places = [np.searchsorted(chosen, own) for own in columns]
        antennas = next(part.shape.users // len(part.user_indices) for part in self._parts if part.user_indices)
        self.user_indices = tuple((chosen[::antennas] // antennas).tolist())

    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot:
        own = [part.snapshot(epoch, each) for part, each in zip(self._parts, terms_of_sectors(terms), strict=True)]
        truths = [each.truth for each in own if each.truth is not None]
        errors = [each.error[None, None] for each in own if each.error is not None]
        return Snapshot(
            self._stacked([each.estimate for each in own]),
            self._stacked(truths) if truths else None,
            error=self._stacked(errors)[0] if errors else None,
        )

    def later(self, epoch: int, terms: Welcome, seconds: float) -> Array | None:
        channels = [channel for part in self._parts if (channel := part.later(epoch, terms, seconds)) is not None]
        return self._stacked(channels) if len(channels) == len(self._parts) else None

    def time_s(self, epoch: int) -> float | None:
        return self._parts[0].time_s(epoch)

    def close(self) -> None:
        for part in self._parts:
            part.close()

    def _stacked(self, arrays: Sequence[Array]) -> Array:
        if self._places is None:
            return np.concatenate(arrays, 1)
        wide = [np.zeros((*own.shape[:-1], self.shape.users), own.dtype) for own in arrays]
        for whole, own, places in zip(wide, arrays, self._places, strict=True):
            whole[..., places] = own
        return np.concatenate(wide, 1)


class LiveSiteSource(LiveSource, SiteSource):
    """Feeds give a frame when every sector has sent one, of the same number if the radios number them.

    Files and plug-ins give one when any sector has news.
    """

    def __init__(self, name: str, parts: Mapping[str, Source]) -> None:
        super().__init__(name, parts)
        self._live = [part for part in self._parts if isinstance(part, LiveSource)]
        self._names = list(parts)
        self.what, self.stands_still = self._describe(0), self._live[0].stands_still
        self.max_age_s = min((part.max_age_s for part in self._live if part.max_age_s is not None), default=None)
        self.warn = self._live[0].warn
        self._waiting: dict[int, Frame] = {}  # by sector

    def snapshot(self, epoch: int, terms: Welcome) -> Snapshot:
        """Each sector waits for its first frame in its own way, and says why none comes."""
        if self.latest is not None:
            self._wait_for_fresh_frame(terms)
        else:
            for part in self._live:
                part.snapshot(epoch, terms)
            self._waiting = {n: part.latest for n, part in enumerate(self._live) if part.latest is not None}
            self.next_frame(0 if self.stands_still else OUT_OF_STEP_S)
        if len(self._waiting) == len(self._live):  # all are sending, and the epoch began between two sectors' frames
            wait_s = min(frame.arrived for frame in self._waiting.values()) + 2 * OUT_OF_STEP_S - time.monotonic()
            self.next_frame(min(max(wait_s, 0), terms.timeout_s / 4))
        return self._latest_snapshot(terms)

    def receive(self, wait_s: float) -> Frame | None:
        frames = self._any_news(wait_s) if self.stands_still else self._in_step(time.monotonic() + wait_s)
        if frames is None:
            return None
        self._waiting = {}
        newest = max(frames, key=lambda frame: frame.sequence)
        return newest._replace(
            estimate=self._stacked([frame.estimate for frame in frames]),
            sequence=newest.sequence if not self.stands_still or self.latest is None else self.latest.sequence + 1,
            arrived=min(frame.arrived for frame in frames),
            dropped=max(frame.dropped for frame in frames),
            numbered=all(frame.numbered for frame in frames),
        )

    def frame_number(self) -> int | None:
        return None if self.latest is None or self.stands_still else self.latest.sequence

    def _any_news(self, wait_s: float) -> list[Frame] | None:
        news = [part.next_frame(wait_s / len(self._live)) for part in self._live]
        frames = [part.latest for part in self._live if part.latest is not None]
        if len(frames) < len(news):
            self.what = self._describe([part.latest is None for part in self._live].index(True))
            return None
        self.what = self._describe(min(range(len(frames)), key=lambda n: frames[n].arrived))
        return frames if self._waiting or any(news) else None

    def _in_step(self, give_up: float) -> list[Frame] | None:
        waiting = self._waiting
        while True:
            newest = max((frame.sequence for frame in waiting.values() if frame.numbered), default=0)
            behind = [n for n, frame in waiting.items() if frame.numbered and frame.sequence < newest]
            missing = [n for n in range(len(self._live)) if n not in waiting]
            if not (behind or missing):
                return [waiting[n] for n in range(len(self._live))]
            sector = (behind + missing)[0]
            if (frame := self._live[sector].next_frame(max(give_up - time.monotonic(), 0))) is None:
                self.what = self._describe(sector)
                return None
            waiting[sector] = frame
            self._drop_outdated(sector)

    def _drop_outdated(self, sector: int) -> None:
        """Replace the frames that have waited too long for this sector's, and raise if it counts on another clock.

        After a pause its number is past theirs, and after a restart the others' numbers have fallen too.
        """
        frame = self._waiting[sector]
        for other, old in list(self._waiting.items()):
            if frame.arrived - old.arrived <= OUT_OF_STEP_S:
                continue
            del self._waiting[other]
            if (new := self._live[other].next_frame(0)) is None:
                continue
            self._waiting[other] = new
            if frame.numbered and new.numbered and frame.sequence < old.sequence < new.sequence:
                raise InputError(
                    f"the sectors of the site '{self._name}' send no frames of the same number: '{self._names[other]}' "
                    f"is at {new.sequence} and '{self._names[sector]}' at {frame.sequence}; start their radios together"
                )

    def _describe(self, sector: int) -> str:
        """Messages about a late or missing channel name the sector that the site is waiting for."""
        return f"{self._live[sector].what} of the sector '{self._names[sector]}'"
