"""Topics, and the two messages that are not events."""

import re
from typing import Literal
from urllib.parse import quote, unquote

from msgspec import Struct

from dsp.events import Alarm, Episode, Event, Index

ROOT = "bedside/v1"
MONITORS = "_monitors"
HISTORY_EVENTS = 50
RETAINED = ("history", "stay", "status")  # besides the alarms; subscribers forget a bed with the last
MAX_PAYLOAD_BYTES = 2**20
ALARM_COUNTER = "alarm_events"  # in a status's counters: the `seq` of the last alarm event that it takes into account

# Wildcards, separators, and what brokers refuse in a topic. A leading underscore is kept for our own levels.
_RESERVED = re.compile(r"^[_$]|[%/+#\s\x00-\x1f\x7f-\x9f\ufdd0-\ufdef]|[^\x00-\ufffd]")


class Presence(Struct, kw_only=True, tag_field="type", tag="monitor"):
    """The status of a monitor process. Its last will is one with the state `lost`."""

    name: str
    run: str
    seq: int
    state: Literal["running", "stopped", "lost"]
    beds: int
    commands: list[str]


class History(Struct, kw_only=True, tag_field="type", tag="history"):
    """A bed's latest alarm events, for subscribers that were away. `seq` is that of the last one."""

    bed: str
    run: str
    seq: int
    alarms: list[Alarm]


def escape(name: str) -> str:
    """A name as one level of a topic, percent-encoded where it must be."""
    return _RESERVED.sub(lambda match: "%5F" if match[0] == "_" else quote(match[0], safe=""), name)


def bed_topic(bed: str, leaf: str) -> str:
    return f"{ROOT}/{escape(bed)}/{leaf}"


def monitor_topic(name: str) -> str:
    return f"{ROOT}/{MONITORS}/{escape(name)}/status"


def leaf_of(event: Event) -> str:
    """An event's topic under its bed."""
    if isinstance(event, Index):
        return f"index/{event.name}"
    if isinstance(event, Alarm):
        return f"alarm/{event.code}"
    if isinstance(event, Episode):
        return f"episode/{event.kind}"
    return event.type


def parse(topic: str) -> tuple[str | None, str]:
    """The bed and the family (`alarm`, `status`...) of one of our topics. The bed is None for a monitor's own."""
    level, family = topic.split("/")[2:4]
    return None if level == MONITORS else unquote(level), family
