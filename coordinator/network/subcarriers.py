"""The number of subcarriers in a run whose scenario leaves it to the radios.

It is what most stations have, and never what the first to join happens to have.
"""

from collections import Counter
from collections.abc import Sequence


class SubcarrierVote:
    """`earlier` holds the count of each station that served before this coordinator started."""

    def __init__(self, stations: int, configured: int | None, earlier: Sequence[int]) -> None:
        self._stations = stations
        self.count = configured  # None while any is admitted
        self.settled = configured is not None  # by the scenario or by a majority, and so for good
        self._earlier_count = Counter(earlier).most_common(1)[0][0] if earlier else None
        if self._earlier_count is not None:
            self.take([count for count in earlier if count == self._earlier_count], must_decide=False)

    def take(self, counts: Sequence[int], must_decide: bool) -> None:
        """Weigh the counts of the stations that are there. With no majority, a choice lasts while someone has it."""
        if self.settled:
            return
        votes = Counter(counts)
        if self.count not in votes:
            self.count = None
        if votes:
            leading = max(votes, key=lambda count: (votes[count], count == self._earlier_count))
            self.settled = 2 * votes[leading] > self._stations
            if self.settled or must_decide:
                self.count = leading
