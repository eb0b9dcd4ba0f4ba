"""What the user says of a file's channels, laid over what the file says: `--channel`, `--unit` and `--rate`."""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence

from msgspec import structs

from devices import channels
from devices.channels import Layout, channel_flag, describe, identify, listing, rate_groups
from devices.headings import Column, column
from devices.source import Options, Recording
from devices.units import is_voltage, suits_ecg, usual
from dsp.blocks import TWELVE_LEADS, Batch, Block, Kind
from dsp.errors import InputError
from dsp.stage import Span

Given = Mapping[str, str] | Mapping[int, str] | Mapping[str | int, str] | Iterable[str] | str

_KINDS = "a lead such as II, or ECG, FHR, MHR, UC, PLETH, ABP, RESP, SpO2, rr_ms, beat_s, time_s or none"


def meaning(kind: str) -> Column:
    """What the KIND of `--channel NAME=KIND` stands for."""
    if kind.lower() in ("none", "-"):
        return Column(kind, None, "unwanted")
    found = column(kind)
    if found.role not in ("time", "beat", "rr") and not (found.role == "signal" and identify(found.name)[0]):
        raise InputError(f"--channel does not know the kind {kind[:40]!r}; give {_KINDS}")
    return found


def pairs(given: Given | None) -> tuple[tuple[str, str], ...]:
    """Checked pairs of channel and kind, from a mapping or from texts such as `A1=II`."""
    if isinstance(given, Mapping):
        given = [f"{key}={kind}" for key, kind in given.items()]
    found = []
    for text in [given] if isinstance(given, str) else given or ():
        key, _, kind = (part.strip() for part in str(text).rpartition("="))
        if not key or not kind:
            raise InputError(f"--channel takes NAME=KIND or NUMBER=KIND, as in --channel 2=II, not {text!r}")
        meaning(kind)
        found.append((key, kind))
    return tuple(found)


def _place(key: str, headings: Sequence[str], names: Sequence[str]) -> int:
    if key.isdecimal() and len(key) < 9 and 0 < int(key) <= len(headings):
        return int(key) - 1
    for spellings in (headings, names, [identify(name)[1] for name in names]):
        places = [k for k, spelling in enumerate(spellings) if spelling.strip().casefold() == key.casefold()]
        if len(places) > 1:
            raise InputError(
                f"it has {len(places)} channels named {key!r}; give a number, as in --channel {places[0] + 1}="
            )
        if places:
            return places[0]
    raise InputError(f"it has no channel {key!r} for --channel; its channels are {listing(headings)}")


def choose(headings: Sequence[str], names: Sequence[str], options: Options) -> dict[int, Column]:
    """What the chosen channels hold, by place. Those that they displace are there too, as unwanted.

    A chosen channel displaces the others of its kind, but a newly named standard lead joins the other standard leads.
    """
    chosen: dict[int, Column] = {}
    for key, kind in options.channels:
        if (k := _place(key, headings, names)) in chosen:
            raise InputError(f"--channel names {headings[k]!r} twice")
        chosen[k] = meaning(kind)
    own = [identify(name) for name in names]
    given = [identify(each.name) for each in chosen.values() if each.role == "signal"]
    leads = [name for kind, name in given if kind is Kind.ECG]
    joining = all(lead in TWELVE_LEADS and (Kind.ECG, lead) not in own for lead in leads)
    for k, (held, name) in enumerate(own):
        if any(held is each for each, _ in given) and not (joining and name in TWELVE_LEADS):
            chosen.setdefault(k, Column(names[k], None, "unwanted"))
    return chosen


def _speed(names: Sequence[str], units: Sequence[str | None], rates_hz: Sequence[float], rate_hz: float) -> float:
    """`--rate` is that of the fastest lead, or failing that of the fetal rate. All other channels keep step."""
    kinds = [identify(name)[0] for name in names]
    for main in ([kind is Kind.ECG for kind in kinds], [kind is Kind.FHR for kind in kinds], map(is_voltage, units)):
        if own_hz := [hz for hz, is_main in zip(rates_hz, main, strict=True) if is_main and hz]:
            return rate_hz / max(own_hz)
    return 1.0


def lay_out(
    names: Sequence[str],
    units: Sequence[str | None],
    rates_hz: Sequence[float],
    options: Options,
    unusable: Collection[int] = (),
) -> Layout:
    """The layout of a record whose channels have these names, units and rates in its header."""
    chosen = choose(names, names, options)
    if odd := [each.name for each in chosen.values() if each.role not in ("signal", "unwanted")]:
        raise InputError(f"its channels hold samples; --channel with the kind {odd[0]!r} is for tables")
    skip = {*unusable, *(k for k, each in chosen.items() if each.role == "unwanted")}
    new = [chosen[k].name if k in chosen and k not in skip else name for k, name in enumerate(names)]
    ecg_units = dict.fromkeys(range(len(names)), options.unit or "") if suits_ecg(options.unit) else {}
    ecg_units |= {k: each.unit or "" for k, each in chosen.items() if suits_ecg(each.unit)}
    speed = 1.0
    if options.rate_hz:
        speed = _speed(new, units, [0 if k in skip else hz for k, hz in enumerate(rates_hz)], options.rate_hz)
        rates_hz = [float(f"{hz * speed:.12g}") for hz in rates_hz]
    try:
        layout = describe(new, units, rates_hz, ecg_units, skip=skip)
    except channels.NothingKnown as error:
        likely = [k for k, name in enumerate(names) if k not in skip and channels.may_be_ecg(name)]
        example = channel_flag(names, likely[0], "ECG") if likely else "--channel NUMBER=ECG"
        raise InputError(f"{error}; if one is among them, say which, as in {example}") from None
    except channels.UnfitRate as error:
        raise InputError(f"{error}; if that rate is wrong, give the true one with --rate") from None
    if speed != 1:
        layout.notes.append(
            f"it is read at {options.rate_hz:g} Hz, as --rate says, not at {(options.rate_hz or 0) / speed:g} Hz"
        )
    if options.unit and not suits_ecg(options.unit) and any(c.kind is Kind.ECG for c in layout.channels):
        if usual(options.unit) is None:
            raise InputError(f"--unit must be V, mV, uV or uncalibrated for an ECG, not {options.unit!r}")
        layout.notes.append(f"--unit {options.unit} is no unit of an ECG, and is passed over")
    return structs.replace(layout, speed=speed)


class Relabelled(Recording):
    """A recording whose channels are settled, with other names or another unit laid over them."""

    def __init__(self, inner: Recording, options: Options) -> None:
        if any(channel.kind is Kind.BEATS for channel in inner.channels):
            raise InputError("it holds beats, and no channels for --channel to choose from")
        old = inner.channels
        layout = lay_out([c.name for c in old], [c.unit for c in old], [c.rate_hz for c in old], options)
        super().__init__(inner.name, layout.channels, patient=inner.patient, start=inner.start)
        self.notes, self.read_in = [*dict.fromkeys(inner.notes + layout.notes)], layout.read_in
        self.duration_s, self.counters, self.synthetic = inner.duration_s, inner.counters, inner.synthetic
        self.settings, self._inner, self._layout = inner.settings, inner, layout

    def read(self) -> Iterator[Batch]:
        groups = rate_groups(self.channels)
        for batch in self._inner.read():
            blocks = []
            for own, members in groups:
                old = tuple(self._inner.channels[self._layout.columns[j]] for j in members)
                start, samples = Span(batch.blocks, batch.end_s).samples(old)
                blocks.append(Block(own, start, samples * [self._layout.factors[j] for j in members]))
            yield Batch(blocks, batch.end_s, batch.findings)
