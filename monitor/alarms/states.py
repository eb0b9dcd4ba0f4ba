"""The life of one announced occurrence of an alarm, as a table.

An occurrence starts SOUNDING. Acknowledging silences it, and it stays in view until its condition is over. A latching
one that nobody has acknowledged outlives its condition. A graver priority asks for a new acknowledgement. The end of
the patient's stay resets it. A pair that is not in the table changes nothing.
"""

from enum import Enum, auto

from dsp.events import Alarm, AlarmState, Phase


class State(Enum):
    SOUNDING = auto()
    ACKNOWLEDGED = auto()
    LATCHED = auto()
    OVER = auto()


class Input(Enum):
    CHANGED = auto()
    WORSENED = auto()
    CLEARED = auto()
    CLEARED_LATCHING = auto()
    ACKNOWLEDGE = auto()
    STAY_ENDED = auto()


TRANSITIONS: dict[tuple[State, Input], tuple[State, Phase]] = {
    (State.SOUNDING, Input.CHANGED): (State.SOUNDING, "update"),
    (State.SOUNDING, Input.WORSENED): (State.SOUNDING, "escalate"),
    (State.SOUNDING, Input.CLEARED): (State.OVER, "end"),
    (State.SOUNDING, Input.CLEARED_LATCHING): (State.LATCHED, "end"),
    (State.SOUNDING, Input.ACKNOWLEDGE): (State.ACKNOWLEDGED, "update"),
    (State.ACKNOWLEDGED, Input.CHANGED): (State.ACKNOWLEDGED, "update"),
    (State.ACKNOWLEDGED, Input.WORSENED): (State.SOUNDING, "escalate"),
    (State.ACKNOWLEDGED, Input.CLEARED): (State.OVER, "end"),
    (State.ACKNOWLEDGED, Input.CLEARED_LATCHING): (State.OVER, "end"),
    (State.LATCHED, Input.ACKNOWLEDGE): (State.OVER, "reset"),
    (State.SOUNDING, Input.STAY_ENDED): (State.OVER, "reset"),
    (State.ACKNOWLEDGED, Input.STAY_ENDED): (State.OVER, "reset"),
    (State.LATCHED, Input.STAY_ENDED): (State.OVER, "reset"),
}

SHOWN_AS: dict[State, AlarmState] = {
    State.SOUNDING: "active",
    State.ACKNOWLEDGED: "active",
    State.LATCHED: "latched",
    State.OVER: "inactive",
}


def state_of(alarm: Alarm) -> State:
    if alarm.state == "active":
        return State.ACKNOWLEDGED if alarm.acknowledged else State.SOUNDING
    return State.LATCHED if alarm.state == "latched" else State.OVER
