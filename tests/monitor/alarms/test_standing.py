from msgspec import structs

from dsp import Alarm
from monitor.alarms.rules import RULES
from monitor.alarms.standing import Standing


def alarm(code, number=1, **changes):
    rule = RULES[code]
    usual = Alarm(
        t=0.0, at=float(number), id=f"{code}-{number}", code=code, phase="start", state="active", acknowledged=False,
        priority=rule.priority, category=rule.category, message=rule.message, evidence={},
    )  # fmt: skip
    return structs.replace(usual, **changes)


def test_an_alarm_stands_with_its_last_event_until_it_is_inactive():
    standing = Standing([alarm("vtach"), alarm("noise"), alarm("vtach", state="latched")])
    assert [(each.code, each.state) for each in standing] == [("vtach", "latched"), ("noise", "active")]
    for each in standing:
        standing.take(structs.replace(each, state="inactive"))
    assert not standing


def test_the_order_of_urgency():
    order = [
        alarm("asystole"),
        alarm("vfib", 2),
        alarm("extreme_tachy", 4),
        alarm("extreme_brady", 3),
        alarm("asystole", 5, state="latched"),
        alarm("vtach", acknowledged=True),
        alarm("hr_high"),
        alarm("noise", 9),
        alarm("apnea"),
    ]
    assert Standing(reversed(order)).by_urgency() == order


def test_an_occurrence_that_goes_on_speaks_for_its_code():
    going_on = alarm("vtach", 2, acknowledged=True)
    standing = Standing([alarm("vtach", state="latched"), going_on, alarm("asystole")])
    assert (standing.of_code("vtach"), standing.of_code("pause")) == (going_on, None)
