import asyncio
import threading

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
