"""The controller's states, and the one table of what may follow what."""

from enum import Enum, auto


class State(Enum):
    """Each value is the phase that the diagnostics show."""

    DISABLED = "disabled"
    FAULT = "fault"
    WAITING = "waiting for a gain"
    CONTROLLING = "controlling"
    EXCITING = "exciting"
    RECORDING = "recording"
    TUNING = "tuning"


class Event(Enum):
    """What can change the state. The first three are ``~/enable`` in each `mode`."""

    CONTROL = auto()
    EXCITE = auto()
    RECORD = auto()
    GAIN = auto()
    TUNE = auto()
    RESUME = auto()
    """A tuning that interrupted control has passed."""
    STOP = auto()
    FAULT = auto()


IDLE = frozenset({State.DISABLED, State.FAULT})
_ANY = frozenset(State)
_TABLE = (
    (IDLE, Event.CONTROL, State.WAITING),
    (IDLE, Event.EXCITE, State.EXCITING),
    (IDLE, Event.RECORD, State.RECORDING),
    ({State.WAITING}, Event.GAIN, State.CONTROLLING),
    (IDLE | {State.WAITING, State.CONTROLLING}, Event.TUNE, State.TUNING),
    ({State.TUNING}, Event.RESUME, State.CONTROLLING),
    (_ANY, Event.STOP, State.DISABLED),
    (_ANY, Event.FAULT, State.FAULT),
)
TRANSITIONS = {(state, event): after for states, event, after in _TABLE for state in states}
"""An event that is not listed for a state leaves it as it is."""
