"""The kernel may only make reading faster."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from devices.files import cells
from devices.files.tables import scan, spool
from devices.files.tables.grid import Grid, Text
from devices.headings import Column
from dsp import InputError

NUMBERS = ["0", "-12", "+7", "1.5", "-.25", "3.", "1e3", "2.5E-07", "0.12345678901234567891", "599616050941733632", ""]
ODD = [
    "NaN",
    "!",
    "n/a",
    '"4.5"',
    '"1,5"',
    " 8 ",
    "1e",
    "1e999",
    "--",
    "#x",
    "x",
    "1.2.3",
    '"',
    "1 012",
    "\u22123",
    "=4",
    "-",
]
cell = st.sampled_from(NUMBERS * 6 + ODD)


def both_ways(monkeypatch, lines, separator, width, wanted, clock=False):
    def outcome():
        data = "".join(line + "\n" for line in lines).encode()
        columns = [Column(f"c{k}", None, "other") for k in range(width)]
        grid = Grid(Text("t", lambda: iter([(1, data)]), lines), separator, columns, 1, decimal=True)
        try:
            blocks = list(grid.rows(wanted, cells.Clock() if clock else None))
        except InputError as error:
            return str(error)
        return np.concatenate([np.empty((0, len(wanted) + 1)), *(np.c_[b.lines, b.values] for b in blocks)])

    fast, kernel = outcome(), scan.scan
    with monkeypatch.context() as patch:
        patch.setattr(scan, "scan", lambda *arguments: (kernel(*arguments), arguments[-1].fill(False)))
        slow = outcome()
    if isinstance(slow, str):
        assert fast == slow
    else:
        np.testing.assert_allclose(fast, slow, rtol=3e-16, atol=0)


@settings(max_examples=600)
@given(
    st.lists(st.lists(cell, min_size=3, max_size=3) | st.lists(cell, max_size=4), max_size=4),
    st.sampled_from([",", ";", "\t", " ", None]),
    st.sampled_from([[0], [2], [1, 0], [0, 1, 2]]),
)
def test_any_row_gives_what_the_slow_way_gives(monkeypatch, rows, separator, wanted):
    lines = [separator.join(row) if separator else "".join(row[:1]) for row in rows]
    both_ways(monkeypatch, lines, separator, 3 if separator else 1, wanted if separator else [0])


@given(
    st.lists(st.sampled_from([0, 0.25, 0.25, 1, 59, 3600, -2, 80000]), min_size=2, max_size=40),
    st.sampled_from(["%Y-%m-%dT%H:%M:%S.%f+01:00", "%d.%m.%Y %H:%M:%S,%f", "%I:%M:%S %p", "%H:%M:%S.%f", "%M:%S.%f"]),
)
def test_any_clock_gives_what_the_slow_way_gives(monkeypatch, steps_s, form):
    moments = np.datetime64("2024-01-31T23:59:58.000") + (1000 * np.cumsum(steps_s)).astype(int)
    both_ways(monkeypatch, [f"{moment:{form}};1" for moment in moments.tolist()], ";", 2, [0, 1], clock=True)


@pytest.mark.parametrize("room", [True, False])
def test_rows_past_the_memory_s_share_come_back_the_same_with_or_without_a_disk(monkeypatch, room):
    monkeypatch.setattr(spool, "_KEPT_BYTES", 100)
    if not room:
        monkeypatch.setattr("tempfile.tempdir", "no-such-folder")
    blocks = [spool.Rows(np.full((3, 2), float(k)), 9 * k + np.array([0, 1, 2 + k % 2])) for k in range(5)]
    parses = []
    rows = spool.Spool(lambda: parses.append(1) or iter(blocks))
    for found, block in zip([*rows, *rows], blocks * 2, strict=True):
        assert (found.values.tolist(), found.lines.tolist()) == (block.values.tolist(), block.lines.tolist())
    assert len(parses) == (1 if room else 3)
