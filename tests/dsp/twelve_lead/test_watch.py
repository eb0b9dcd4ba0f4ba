from dsp import Index
from dsp.twelve_lead.watch import Advisory, LongQt


def told(qtcs_ms, restarted=False):
    """A letter for each result: + if the condition is said to hold, - if it is said to be over."""
    watch, letters = LongQt(restarted), ""
    for k, qtc_ms in enumerate(qtcs_ms):
        intervals = qtc_ms and {"qtc_ms": qtc_ms, "qt_ms": qtc_ms, "qrs_ms": 90, "rr_ms": 1000}
        letters += "".join("-+"[each.present] for each in watch.update(10.0 * k, intervals, 500)) or "."
    return letters


def test_one_stray_value_neither_raises_nor_interrupts_a_long_qt():
    assert told([450, 450, 650, 450, 650, 450]) == "......"
    assert told([520, 520, 520, 400, 520, 520]) == "..++++"
    assert told([500] * 5) == "....."


def test_a_long_qt_outlasts_a_short_loss_but_not_a_long_one():
    assert told([520] * 3 + [None] * 6 + [520]) == ".." + "+" * 8
    assert told([520] * 3 + [None] * 13) == ".." + "+" * 12 + "-."


def test_a_restarted_stage_ends_what_the_last_one_left():
    assert told([420, 420], restarted=True) == "-."


def episodes(probabilities):
    advisory = Advisory(0.5)
    results = [
        Index(t=10.0 * k, at=10.0 * k, name="lvh", values={"probability": p}) for k, p in enumerate(probabilities)
    ]
    return [(each.id, each.t, each.at, each.end) for index in results for each in advisory.update(index)]


def test_the_advisory_needs_a_minute_to_open_and_a_clear_fall_to_close():
    assert episodes([0.9] * 6 + [0.1] + [0.9] * 6) == []
    found = episodes([0.1] + [0.6] * 7 + [0.47] * 10 + [None] * 10 + [0.3] * 7)
    assert found == [("lvh-10000", 10, 70, None), ("lvh-10000", 10, 340, 280)]
