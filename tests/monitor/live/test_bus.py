import asyncio

import pytest

from dsp import Beat, InputError, Note
from monitor.live.bus import Bus


def beat(t, bed="a"):
    return Beat(bed=bed, t=t, at=t, label="N", rr_ms=None)


def test_a_stalled_subscriber_loses_old_beats_and_nothing_that_must_be_kept():
    async def scenario():
        bus = Bus()
        async with bus.subscribe(size=100) as slow, bus.subscribe(size=10_000) as roomy:
            for t in range(1000):
                bus.publish([beat(t), Note(t=t, at=t, kind="info", text="kept")])
            bus.close()
            return [e async for e in slow], slow.dropped, [e async for e in roomy]

    events, dropped, everything = asyncio.run(scenario())
    assert [e.t for e in events if e.type == "note"] == list(range(1000))
    assert [e.t for e in events] == sorted(e.t for e in events)
    assert dropped == 2000 - len(events) > 800
    assert events[-2] == beat(999)
    assert len(everything) == 2000


def test_a_subscription_takes_only_its_types_and_beds():
    async def scenario():
        bus = Bus()
        async with bus.subscribe("beat", beds=["b"]) as chosen:
            bus.publish([beat(1), beat(2, "b"), Note(bed="b", t=3, at=3, kind="info", text="")])
            bus.close()
            return [e async for e in chosen]

    assert asyncio.run(scenario()) == [beat(2, "b")]


def test_an_unknown_type_lists_the_known_ones():
    with pytest.raises(InputError, match=r"'alarms'.*alarm"):
        Bus().subscribe("alarms")
