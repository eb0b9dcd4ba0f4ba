import asyncio
import threading

import pytest

from dsp.stage import Job
from monitor.live import worker as worker_module
from monitor.live.worker import Worker


class Runner:
    def run(self, job):
        return job.run()


def work(script, later_s=0.0):
    """Submits (bed, name, sheddable) while the first job holds the thread. Returns the results; None is shed."""

    async def scenario():
        results, now, go = [], [0.0], threading.Event()
        worker = Worker(lambda bed, job, findings: results.append(findings), lambda: now[0])
        beds = {name: Runner() for name in "abc"}
        worker.submit(beds["c"], Job(0, lambda: go.wait() and "first"))
        await asyncio.sleep(0)
        for bed, name, sheddable in script:
            worker.submit(beds[bed], Job(0, lambda name=name: name, sheddable))
        now[0] = later_s
        await asyncio.sleep(0)
        go.set()
        for bed in beds.values():
            await worker.flush(bed)
        await worker.close()
        return results

    return asyncio.run(scenario())


def test_a_job_that_may_alarm_jumps_the_queue_but_keeps_its_beds_order():
    script = [("a", "a1", True), ("b", "b1", True), ("a", "a2", True), ("b", "b2", False)]
    assert work(script) == ["first", "b1", "b2", "a1", "a2"]


def test_only_sheddable_jobs_are_shed_for_waiting():
    assert work([("a", "index", True), ("b", "alarm", False)], later_s=60) == [None, "first", "alarm"]


def test_a_full_queue_sheds_its_oldest(monkeypatch):
    monkeypatch.setattr(worker_module, "MAX_JOBS", 2)
    assert work([("a", name, True) for name in "1234"]) == [None, None, "first", "3", "4"]


def test_jobs_that_may_not_be_shed_fail_rather_than_queue_without_bound(monkeypatch):
    monkeypatch.setattr(worker_module, "MAX_OPEN", 2)
    results = work([("a", name, False) for name in "1234"])
    assert [type(result) for result in results[:2]] == [TimeoutError] * 2 and results[2:] == ["first", "1", "2"]


@pytest.mark.parametrize("fate", ["hangs", "dies"])
def test_a_thread_that_hangs_or_dies_is_replaced(fate):
    async def scenario():
        results, go, bed = [], threading.Event(), Runner()
        worker = Worker(lambda bed, job, outcome: results.append(outcome), lambda: 0.0)
        if fate == "dies":
            worker._handed.put(None)
            worker._thread.join()
        worker.submit(bed, Job(0, lambda: go.wait() and "late"))
        worker.submit(bed, Job(0, lambda: "next"))
        await asyncio.sleep(0)
        while not results:
            worker.heartbeat()
        go.set()
        await worker.flush(bed)
        await worker.close()
        return results

    failure, *others = asyncio.run(scenario())
    assert fate[:3] in str(failure) and others == ["next"]
