"""Messages as monitors send them, and a peer for each end of MLLP. Nothing here uses Bedside's own reader or writer."""

import asyncio
import contextlib
import itertools
import math
import subprocess
from datetime import UTC, datetime, timedelta

import numpy as np
from hl7apy.consts import VALIDATION_LEVEL
from hl7apy.parser import parse_message

from dsp import Alarm
from dsp.blocks import Kind
from support import program

NAME, NUMBER = "Zwicklmayr^Odalys", "MRN7731905"
PATIENT = f"{NUMBER}^^^Hospital^PI||{NAME}^^^^^L||19610302|F"
HR, SPO2, CUFF = "147842^MDC_ECG_HEART_RATE^MDC", "150456^MDC_PULS_OXIM_SAT_O2^MDC", "150021^MDC_PRESS_CUFF_SYS^MDC"
BPM, PERCENT, MMHG = "264864^MDC_DIM_BEAT_PER_MIN^MDC", "262688^MDC_DIM_PERCENT^MDC", "266016^MDC_DIM_MMHG^MDC"
MV, NONE = "266418^MDC_DIM_MILLI_VOLT^MDC", "262656^MDC_DIM_DIMLESS^MDC"
ASYSTOLE, LEAD_OFF = "199684^MDC_EVT_ECG_ASYSTOLE^MDC", "196882^MDC_EVT_LEADS_OFF^MDC"
_CODES = {"I": 131329, "II": 131330, "MLII": 131330, "V1": 131331, "V": 131395, "V5": 131335, "ECG": 131328}
_CODES |= {"PLETH": 150452, "ABP": 150036, "RESP": 151780}
_ids = itertools.count(1)


def stamp(time_s):
    time = datetime(2026, 1, 24, 13, 15, tzinfo=UTC) + timedelta(seconds=time_s)
    return f"{time:%Y%m%d%H%M%S}{time.microsecond // 1000:03}+0800"


def message(*lines, at=0, kind="ORU^R01", bed="ICU^^3", patient=PATIENT, device="N15^00A037", use="P", acks="AL|NE"):
    header = f"MSH|^~\\&|{device}|WARD|||{stamp(at)}||{kind}|{next(_ids)}|{use}|2.6|||{acks}||UNICODE UTF-8"
    return "\r".join([header, f"PID|||{patient}", f"PV1||I|{bed}", *lines, ""]).encode()


def numbers(at=0, hr=72, spo2=None, **header):
    given = [(code, value, unit) for code, value, unit in [(HR, hr, BPM), (SPO2, spo2, PERCENT)] if value is not None]
    rows = [f"OBX||NM|{code}|1.1.1.1|{value}|{unit}|||||R|||{stamp(at)}" for code, value, unit in given]
    return message(f"OBR|1||1|182777000^monitoring of patient^SCT|||{stamp(at)}", *rows, at=at, **header)


def wave_rows(name, samples, rate_hz=250, unit=MV, resolution=0.001):
    code = _CODES.get(name, 0)
    counts = np.where(np.isnan(samples), 32767, np.round(np.asarray(samples) / resolution)).astype(int)
    return [
        f"OBX|1|NA|{code}^{name}^MDC|1.7.6.{code}|{'^'.join(map(str, counts))}|{NONE}|||||R",
        f"OBX|2|NM|0^MDC_ATTR_SAMP_RATE^MDC|1.7.6.{code}.1|{rate_hz:g}|264608^MDC_DIM_PER_SEC^MDC|||||R",
        f"OBX|3|NM|2327^MDC_ATTR_NU_MSMT_RES^MDC|1.7.6.{code}.2|{resolution:f}|{unit}|||||R",
        f"OBX|4|NM|262196^MDC_EVT_INOP^MDC|1.7.6.{code}.3|32767||||||R",
    ]


def waves(at, *rows, length_s=1, **header):
    request = f"OBR|1||1|CONTINUOUS WAVEFORM|||{stamp(at)}|{stamp(at + length_s)}"
    return message(request, *itertools.chain(*rows), at=at + length_s, **header)


def alarm(phase, event=ASYSTOLE, state=None, priority="PH", own="a1", parent="", at=0, text="Asystole", **header):
    state = state or ("inactive" if phase in ("end", "reset") else "active")
    return message(
        f"OBR|1||{own}^N15|196616^MDC_EVT_ALARM^MDC|||{stamp(at)}{'|' * 22}{parent and f'^{parent}&N15'}",
        "OBX|1||69965^MDC_DEV_MON_PHYSIO_MULTI_PARAM_MDS^MDC|1.0.0.0|||||||X",
        f"OBX|2|ST|{event}|1.1.1.1.1|{text}||||||R|||{stamp(at)}",
        f"OBX|3|NM|{HR}|1.1.1.1.2|0|{BPM}|50-120||||R",
        f"OBX|4|ST|68481^MDC_ATTR_EVENT_PHASE^MDC|1.1.1.1.3|{phase}||||||R",
        f"OBX|5|ST|68482^MDC_ATTR_ALARM_STATE^MDC|1.1.1.1.4|{state}||||||R",
        "OBX|6|ST|68483^MDC_ATTR_ALARM_INACTIVATION_STATE^MDC|1.1.1.1.5|enabled||||||R",
        f"OBX|7|ST|68484^MDC_ATTR_ALARM_PRIORITY^MDC|1.1.1.1.6|{priority}||||||R",
        "OBX|8|ST|68485^MDC_ATTR_ALERT_TYPE^MDC|1.1.1.1.7|SP||||||R",
        at=at, kind="ORU^R40^ORU_R40", **header,
    )  # fmt: skip


def played(recording, seconds, block_s=1, **header):
    """For each block, the time when it is over and its messages: the waves, and SpO2 as a number."""
    for k, batch in enumerate(itertools.islice(recording.batches(block_s), math.ceil(seconds / block_s))):
        columns = [(c, x) for block in batch.blocks for c, x in zip(block.channels, block.samples.T, strict=True)]
        units = {Kind.ECG: (MV, 0.001), Kind.ABP: (MMHG, 0.01)}
        rows = [
            wave_rows(c.name, x, c.rate_hz, *units.get(c.kind, (NONE, 0.001)))
            for c, x in columns
            if c.kind is not Kind.SPO2
        ]
        oxygen = [x[0] for c, x in columns if c.kind is Kind.SPO2 and len(x)]
        readings = [numbers(k * block_s, None, f"{x:g}", **header) for x in oxygen]
        yield (k + 1) * block_s, [*readings, waves(k * block_s, *rows, length_s=block_s, **header)]


def frame(data):
    return b"\x0b" + data + b"\x1c\r"


def fields(data):
    """Each segment's fields, by the standard's numbers."""
    lines = [line.split("|") for line in data.decode().split("\r") if line]
    return [["MSH", "|", *lines[0][1:]], *lines[1:]]


def validated(data):
    """By hl7apy, which knows no R40, but the same segments as R01."""
    text = data.decode().replace("ORU^R40^ORU_R40", "ORU^R01^ORU_R01")
    parsed = parse_message(text, validation_level=VALIDATION_LEVEL.STRICT)
    assert parsed.validate()
    return parsed


def certificate(name):
    """In the present folder, as NAME.pem and NAME.key."""
    request = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -keyout {name}.key -out {name}.pem"
    names = f"-subj /CN={name} -addext subjectAltName=IP:127.0.0.1"
    subprocess.run([program("openssl"), *request.split(), *names.split()], check=True, capture_output=True)


async def until(check):
    async with asyncio.timeout(90):
        while not (result := check()):
            await asyncio.sleep(0.02)
    return result


@contextlib.asynccontextmanager
async def watching(monitor):
    """Runs the monitor, and gives the growing list of its events."""
    events = []

    async def read(subscription):
        async for event in subscription:
            events.append(event)

    async with monitor.subscribe() as subscription:
        task = asyncio.create_task(read(subscription))
        async with monitor:
            yield events
        await task


def standing(events, code, channel=...):
    last = {(e.bed, e.id): e for e in events if isinstance(e, Alarm) and e.code == code and channel in (..., e.channel)}
    return [each for each in last.values() if each.state == "active"]


class Client:
    def __init__(self, port, context=None):
        self._port, self._context = port, context

    async def __aenter__(self):
        self.reader, self.writer = await asyncio.open_connection("127.0.0.1", self._port, ssl=self._context)
        return self

    async def __aexit__(self, *error):
        self.writer.transport.abort()

    async def answer(self):
        return (await asyncio.wait_for(self.reader.readuntil(b"\x1c\r"), 60))[1:-2]

    async def send(self, data):
        """Gives the fields of the answer's MSA."""
        self.writer.write(frame(data))
        return fields(await self.answer())[1]


class Heard:
    """A message of Bedside's."""

    def __init__(self, data):
        self.data, self.lines = data, fields(data)
        self.id, self.is_alarm = self.lines[0][10], "R40" in self.lines[0][9]
        self.rows = [line + [""] * 20 for line in self.lines if line[0] == "OBX" and line[2]]
        if self.is_alarm:
            first, request = self.rows[0], next(line for line in self.lines if line[0] == "OBR") + [""] * 30
            self.event = first[5 if first[2] == "CWE" else 3].split("^")[0]
            self.phase, self.state, self.quiet, self.priority = (row[5] for row in self.rows[2:6])
            self.alarm_id = (request[29][1:].split("&")[0] or request[3]).split("^")[0]

    def value(self, code, owner="BEDSIDE"):
        (row,) = [row for row in self.rows if row[3].startswith(f"{code}^") and row[18] == owner]
        assert (row[5] == "") == (row[11] == "X")
        return row[5] or None


class Receiver:
    """`manner` is good, slow, silent, refusing, wrong id, rubbish or hanging up, or a function that says which."""

    def __init__(self, port, manner="good"):
        self.port, self.manner, self.delay_s = port, manner, 0.3
        self.heard, self.taken, self._server, self._tasks = [], [], None, set()

    async def start(self, context=None):
        self._server = await asyncio.start_server(self._accept, "127.0.0.1", self.port, ssl=context)
        return self

    async def stop(self):
        if self._server:
            self._server.close()
        for task in self._tasks:
            task.cancel()
        await asyncio.gather(*self._tasks, return_exceptions=True)

    def alarms(self, event):
        return [each for each in self.taken if each.is_alarm and each.event == str(event)]

    def _accept(self, reader, writer):
        task = asyncio.create_task(self._serve(reader, writer))
        task.add_done_callback(lambda _: writer.transport.abort())
        self._tasks.add(task)

    async def _serve(self, reader, writer):
        with contextlib.suppress(asyncio.IncompleteReadError, OSError):
            while True:
                self.heard.append(heard := Heard((await reader.readuntil(b"\x1c\r"))[1:-2]))
                manner = self.manner(heard) if callable(self.manner) else self.manner
                if manner == "hanging up":
                    return
                await asyncio.sleep(self.delay_s * (manner == "slow"))
                said = {"refusing": f"CR|{heard.id}|Who is {NAME}?", "wrong id": "CA|other"}.get(
                    manner, f"CA|{heard.id}"
                )
                if manner != "silent":
                    answer = f"MSH|^~\\&|||||||ACK|1|P|2.6\rMSA|{said}\r"
                    writer.write(frame(b"HTTP/1.1 400" if manner == "rubbish" else answer.encode()))
                if manner in ("good", "slow"):
                    self.taken.append(heard)
