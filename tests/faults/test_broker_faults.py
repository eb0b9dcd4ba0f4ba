import signal
import time

import pytest

from support import Mosquitto, wait_until

BLIP = ("+pause", "-pause")


@pytest.mark.parametrize("stored", [False, True], ids=["forgetful", "with its stored state"])
def test_the_broker_is_killed_and_restarted(rig, stored):
    settings = f"allow_anonymous true\npersistence {str(stored).lower()}\npersistence_location {rig.folder}/"
    broker = rig.broker(Mosquitto(rig.folder, settings)).start()
    monitor, subscriber = rig.patient(broker.url), rig.subscriber(broker.url)
    monitor.order("+hr_high", "+afib", "+tachysystole")
    subscriber.saw("tachysystole")
    if stored:
        broker.process.send_signal(signal.SIGUSR1)
        wait_until((rig.folder / "mosquitto.db").exists)
    broker.stop(kill=True)
    monitor.saw("link_lost")
    subscriber.saw("link_lost")
    monitor.order("-hr_high", *BLIP, *BLIP, "+asystole", "-asystole")
    monitor.saw("asystole", "end")

    # The hard case: the monitor delivers its backlog before the subscriber is back.
    subscriber.popen.send_signal(signal.SIGSTOP)
    broker.start()
    monitor.saw("link_lost", "end")
    expected = {"afib": "active", "tachysystole": "active", "asystole": "latched"}
    wait_until(lambda: rig.retained(broker) == expected | dict.fromkeys(["hr_high", "pause", "link_lost"], "inactive"))
    subscriber.popen.send_signal(signal.SIGCONT)
    rig.agree(monitor, subscriber, sorted(expected.items()))


def test_the_broker_is_absent_at_the_start(rig):
    broker = rig.broker(Mosquitto(rig.folder))
    monitor, subscriber = rig.patient(broker.url), rig.subscriber(broker.url)
    monitor.order(*BLIP, "+asystole")
    monitor.saw("asystole")
    assert monitor.standing() == [("asystole", "active"), ("link_lost", "active")]
    wait_until(lambda: "no link to the MQTT broker" in subscriber.log.read_text())
    broker.start()
    rig.agree(monitor, subscriber, [("asystole", "active")])


def test_the_link_hangs_without_closing(rig, mosquitto):
    relay, witness = rig.relay(mosquitto), rig.witness(mosquitto)
    monitor, subscriber = rig.patient(relay.url), rig.subscriber(mosquitto.url)
    monitor.order("+hr_high")
    subscriber.saw("hr_high")
    relay.hanging = True
    monitor.order(*BLIP * 150, "-hr_high", "+asystole")  # more than may be in flight, or fit in the history
    monitor.saw("link_lost")
    subscriber.saw("link_lost")
    relay.hanging = False
    rig.agree(monitor, subscriber, [("asystole", "active")])

    sent = [(event["id"], event["phase"]) for event in monitor.events()]
    wait_until(lambda: len({event["seq"] for event in witness.events()}) >= len(sent))
    first = {}
    for event in witness.events():
        first.setdefault(event["seq"], (event["id"], event["phase"]))
    assert list(first.items())[: len(sent)] == list(enumerate(sent, 1))


def test_alarms_are_delivered_at_the_exit(rig, mosquitto):
    witness, monitor = rig.witness(mosquitto, "bedside/#"), rig.patient(mosquitto.url)
    wait_until(lambda: witness.events("status"))
    mosquitto.process.send_signal(signal.SIGSTOP)
    monitor.order(*BLIP * 150, "+asystole")
    monitor.saw("asystole")
    monitor.popen.terminate()
    wait_until(lambda: "monitoring ended" in monitor.log.read_text())
    mosquitto.process.send_signal(signal.SIGCONT)
    assert monitor.popen.wait(60) == 0
    wait_until(lambda: any(event["code"] == "asystole" for event in witness.events()))
    wait_until(lambda: witness.events("monitor")[-1]["state"] == "stopped")
    assert witness.events("status")[-1]["state"] == "ended"


def test_the_exit_does_not_wait_for_ever_for_a_broker(rig):
    monitor = rig.patient(Mosquitto(rig.folder).url)
    monitor.order("+asystole")
    monitor.saw("asystole")
    assert monitor.stop() == 0
    assert "never reached the MQTT broker: 4" in monitor.log.read_text()


def test_a_subscriber_stalls(rig, mosquitto):
    witness = rig.witness(mosquitto)
    monitor, subscriber = rig.patient(mosquitto.url), rig.subscriber(mosquitto.url)
    monitor.order("+hr_high")
    subscriber.saw("hr_high")
    subscriber.popen.send_signal(signal.SIGSTOP)
    monitor.order(*BLIP)
    witness.saw("pause", "end")
    time.sleep(8)  # the broker gives up on it after 6 s
    monitor.order(*BLIP, "-hr_high", "+asystole")
    witness.saw("asystole")
    subscriber.popen.send_signal(signal.SIGCONT)
    rig.agree(monitor, subscriber, [("asystole", "active")])
