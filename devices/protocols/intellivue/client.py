"""The host's side: associating, and keeping the polls alive. Time is an argument."""

import math
import struct
from collections.abc import Sequence

from devices.protocols.intellivue import messages as m
from devices.protocols.intellivue.messages import Association, Created, Id, Message, Of, Result, WaveList
from devices.protocols.intellivue.waves import is_lead

APART_S = 0.04  # the monitor takes four frames in 128 ms
RELEASE_S = 1.2  # and one association message a second
REQUEST_S, REQUESTS = 2.0, 3  # then a release again: while an old association stands, requests are ignored
SILENT_S = 7.0  # without a result; an unconfirmed create event takes 3 s to come again
POLL_S, RENEW_S = 90.0, 30.0  # so one renewal may be lost
RETRY_S = 3.0  # a class without results is polled again
PATIENT_S = 3.0  # this poll is the keep-alive too
_POLLS_APART_S = 1.1  # of one class; a sooner one is ignored
_LIST_S = 0.3  # for the answer to the wave list, after which waves are polled all the same

RELEASE = bytes.fromhex("0918c11661803080020101a08062808001") + bytes(9)
_REQUEST_HEAD = bytes.fromhex(
    "0dec0508130100160102800014020002c1dc3180a0808001010000a280a003000001a480308002010106045201000130800602510100000000"
    "3080020102060c2a8648ce1402010000000101"
    "3080060c2a8648ce140201000000020100000000000061803080020101a0806080a180060c2a8648ce14020100000003010000be"
    "802880060c2a8648ce140201000000010102010281"
)
_MDS = struct.pack(">H4x", Of.SYSTEM)


def association_request(largest: int, waves: bool) -> bytes:
    versions = bytes.fromhex("48 80000000 40000000 00000000 80000000 20000000 00000000 0001002c 00010028 80000000")
    profile = struct.pack(">5I", m.TICKS_HZ, largest, largest, 0xFFFFFFFF, 0x60000000)
    package = struct.pack(">4HI4x", 1, 12, 0xF001, 8, m.WITH_NUMERICS | m.WITH_WAVES * waves)
    return _REQUEST_HEAD + versions + profile + package + bytes(16)


def _sized(data: bytes) -> bytes:
    return len(data).to_bytes(2) + data


def _data(kind: int, invoke: int, command: int, body: bytes) -> bytes:
    return m.DATA + kind.to_bytes(2) + _sized(struct.pack(">HH", invoke, command) + _sized(_MDS + body))


def confirmation(created: Created) -> bytes:
    return _data(m.RESULT, created.invoke, m.EVENT, struct.pack(">IHH", created.ticks, m.CREATE, 0))


def poll(invoke: int, of: int, group: int, seconds: float | None = None) -> bytes:
    """A single poll, or an extended one that lasts this long."""
    period = b"" if seconds is None else struct.pack(">4HI", 1, 8, 0xF13E, 4, round(seconds * m.TICKS_HZ))
    action = struct.pack(">4xH", m.EXTENDED_POLL if period else m.SINGLE_POLL)
    return _data(m.REQUEST, invoke, m.ACTION, action + _sized(struct.pack(">4H", 0, 1, of, group) + period))


def wave_list(invoke: int, labels: Sequence[int]) -> bytes:
    listed = len(labels).to_bytes(2) + _sized(struct.pack(f">{len(labels)}I", *labels))
    change = struct.pack(">HH", 0, Id.WAVE_LIST) + _sized(listed)
    return _data(m.REQUEST, invoke, m.SET, struct.pack(">4xH", 1) + _sized(change))


class Client:
    """Nothing is acknowledged at any level, so all that is due is worked out from when it was last sent and heard."""

    def __init__(self, labels: Sequence[int], largest: int, numerics_group: int = 0) -> None:
        self._labels, self._request = labels, association_request(largest, bool(labels))
        self._groups = {Of.NUMERICS: numerics_group, Of.ALERTS: 0x0801}
        self._wants_ecg = any(is_lead(label & 0xFFFF) for label in labels)
        self._invoke, self._next_s = 0, -math.inf
        self.granted = True  # whether the monitor lets this client have waves
        self._begin(None)

    def _begin(self, problem: str | None) -> None:
        self.problem = problem  # why there is no association
        self.taken: list[int] | None = None  # the labels that the monitor has agreed to
        self.associated = self._polling = self._new_sensor = False
        self._tries, self._due_s, self._heard_s = 0, -math.inf, 0.0
        self._unconfirmed: Created | None = None
        self._sent_s = dict.fromkeys(Of, -math.inf)
        self._answered_s: dict[int, float] = dict.fromkeys(Of, -math.inf)
        self._listed_s = self._ecg_s = -math.inf
        self._sensors: set[int] = set()

    def hear(self, message: Message, now_s: float) -> None:
        if isinstance(message, Association):
            if message.kind == m.ACCEPTED and not self.associated:
                self.associated, self._heard_s, self.problem = True, now_s, None
                self.granted = bool(message.granted & m.WITH_WAVES)
            elif message.kind == m.REFUSED:
                self.problem = "the monitor refuses: another program has this port, or asks it for other numerics"
            elif message.kind != m.ACCEPTED and self.associated:
                self._begin("the monitor has ended the association")
                self._tries = 1  # there is nothing to release
        elif isinstance(message, Created):  # it proves an acceptance, should that have been lost
            self.associated, self._heard_s, self.problem, self._unconfirmed = True, now_s, None, message
        elif isinstance(message, WaveList):
            if self.taken not in (None, message.labels):  # in case a poll keeps to the list that it began with
                self._sent_s[Of.WAVES] -= RENEW_S - _POLLS_APART_S
            self.taken = message.labels
        elif self._polling:
            self._heard_s = now_s
            self._note(message, now_s)

    def _note(self, result: Result, now_s: float) -> None:
        if result.of in self._answered_s:
            self._answered_s[result.of] = now_s
        for handle, attributes in result.objects:
            if result.of == Of.NUMERICS and handle not in self._sensors and {Id.VALUE, Id.VALUES} & attributes.keys():
                self._sensors.add(handle)
                self._new_sensor |= now_s > self._listed_s + 1.5  # earlier ones were there for the list
            elif Id.BLOCKS in attributes or is_lead(int.from_bytes(attributes.get(Id.BLOCK, b"")[:2])):
                self._ecg_s = now_s

    def speak(self, now_s: float) -> bytes:
        """The next message, if one is due. Call it about twenty times a second."""
        if now_s < self._next_s:
            return b""
        if self.associated and now_s - self._heard_s > SILENT_S:
            self._begin("the monitor has stopped answering")
        if message := self._maintain(now_s) if self.associated else self._associate(now_s):
            self._next_s, self._invoke = now_s + APART_S, (self._invoke + 1) % 2**16
        return message

    def _associate(self, now_s: float) -> bytes:
        if now_s < self._due_s:
            return b""
        releasing = self._tries % (REQUESTS + 1) == 0
        self._tries, self._due_s = self._tries + 1, now_s + (RELEASE_S if releasing else REQUEST_S)
        return RELEASE if releasing else self._request

    def _maintain(self, now_s: float) -> bytes:
        if created := self._unconfirmed:
            self._unconfirmed, self._polling = None, True
            self._sent_s, self._listed_s = dict.fromkeys(Of, -math.inf), -math.inf
            return confirmation(created)
        if not self._polling:
            return b""
        if self._labels and self.granted:
            if self._list_is_due(now_s):
                self._listed_s, self._new_sensor = now_s, False
                return wave_list(self._invoke, self._labels)
            if self._is_due(Of.WAVES, now_s):
                return self._poll(Of.WAVES, 0, now_s) if self.taken or now_s > self._listed_s + _LIST_S else b""
        for of, group in self._groups.items():
            if self._is_due(of, now_s):
                return self._poll(of, group, now_s)
        return self._poll(Of.PATIENT, 0x0807, now_s) if now_s >= self._sent_s[Of.PATIENT] + PATIENT_S else b""

    def _list_is_due(self, now_s: float) -> bool:
        """The monitor forgets a label that it lacks, so the list is set again when there may be more to be had."""
        waited_s = now_s - self._listed_s
        if self.taken is None:
            return waited_s > 1.0
        no_ecg = self._wants_ecg and now_s - self._ecg_s > RETRY_S
        lacking = not set(self._labels) <= set(self.taken)
        return (no_ecg and waited_s > RETRY_S) or (lacking and (self._new_sensor or waited_s > RENEW_S))

    def _is_due(self, of: Of, now_s: float) -> bool:
        return now_s >= min(self._sent_s[of] + RENEW_S, max(self._sent_s[of], self._answered_s[of]) + RETRY_S)

    def _poll(self, of: Of, group: int, now_s: float) -> bytes:
        self._sent_s[of] = now_s
        return poll(self._invoke, of, group, None if of == Of.PATIENT else POLL_S)
