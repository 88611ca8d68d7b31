"""The states of a station, as the coordinator sees it, and the one table of how they change."""

from enum import Enum, StrEnum, auto


class State(StrEnum):
    """The values are what `vhetnet status` and the metrics show."""

    ABSENT = "absent"  # no agent has joined since this coordinator started
    JOINED = "joined"  # connected, and has yet to finish an epoch
    SERVING = "serving"  # it finished the last epoch
    RESTORING = "restoring"  # a new connection is being given the epoch's requests again
    SITTING_OUT = "sitting out"  # connected, but its channel or its sink has failed
    LATE = "late"  # connected, but too slow for a run with a deadline
    DISCONNECTED = "disconnected"  # its place is kept until the timeout
    LEFT = "left"  # its agent said goodbye
    LOST = "lost"  # silent past the timeout
    REFUSED = "refused"  # its last agent was not admitted


class Change(Enum):
    JOINS = auto()
    RETURNS_IN_EPOCH = auto()
    CATCHES_UP = auto()
    FINISHES_EPOCH = auto()
    FAULTS = auto()
    LAGS = auto()
    DISCONNECTS = auto()
    LEAVES = auto()
    TIMES_OUT = auto()
    IS_REFUSED = auto()


HEALTHY = frozenset({State.JOINED, State.SERVING})
CONNECTED = HEALTHY | {State.RESTORING, State.SITTING_OUT, State.LATE}
MEMBERS = CONNECTED | {State.DISCONNECTED}
ANY = frozenset(State)

TRANSITIONS: dict[Change, tuple[frozenset[State], State]] = {
    # What happens: (the states in which it matters, the state that it leads to)
    Change.JOINS: (ANY, State.JOINED),
    Change.RETURNS_IN_EPOCH: (MEMBERS, State.RESTORING),
    Change.CATCHES_UP: (frozenset({State.RESTORING}), State.JOINED),
    Change.FINISHES_EPOCH: (CONNECTED, State.SERVING),
    Change.FAULTS: (CONNECTED, State.SITTING_OUT),
    Change.LAGS: (CONNECTED - {State.SITTING_OUT}, State.LATE),
    Change.DISCONNECTS: (CONNECTED, State.DISCONNECTED),
    Change.LEAVES: (MEMBERS, State.LEFT),
    Change.TIMES_OUT: (MEMBERS, State.LOST),
    Change.IS_REFUSED: (ANY, State.REFUSED),
}


def after(state: State, change: Change) -> State:
    states_before, state_after = TRANSITIONS[change]
    return state_after if state in states_before else state
