"""The same work on many recordings: in this process, on all cores, or on a Dask cluster."""

import functools
import logging
import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from contextlib import closing

from dsp.errors import InputError
from monitor.offline.receipts import Outcome, release

Work = Callable[[str], Outcome]
_Finished = Generator[tuple[int, Outcome], None, None]

CONNECT_S = 10

_log = logging.getLogger(__name__)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _guarded(work: Work, spec: str) -> Outcome:
    """No recording, however odd, ends the others' run."""
    try:
        return work(spec)
    except InputError as error:
        return Outcome(error=str(error))
    except OSError as error:
        return Outcome(error=f"{spec}: {error}")
    except Exception as error:
        _log.error("the analysis of %s failed", spec, exc_info=error)
        return Outcome(error=f"{spec}: Bedside failed on it ({type(error).__name__}: {error})")


def _follow_parent() -> None:
    """Ctrl-C is the parent's to handle, and a worker ends with it even if it is killed."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _until_broken(
    work: Work, specs: Sequence[str], waiting: deque[int], jobs: int
) -> Generator[tuple[int, Outcome], None, list[int]]:
    """Work off `waiting`. If a process dies, return what was under way."""
    others = set(multiprocessing.active_children())
    pool = ProcessPoolExecutor(jobs, multiprocessing.get_context("spawn"), _follow_parent)
    running: dict[Future[Outcome], int] = {}
    try:
        while waiting or running:
            while waiting and len(running) < 2 * jobs:
                future = pool.submit(_guarded, work, specs[waiting[0]])
                running[future] = waiting.popleft()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                outcome = future.result()
                yield running.pop(future), outcome
    except BrokenExecutor:
        return sorted(running.values())
    finally:
        for process in set(multiprocessing.active_children()) - others if running else ():
            process.terminate()
        pool.shutdown(wait=bool(running), cancel_futures=True)
    return []


def _on_cores(work: Work, specs: Sequence[str], jobs: int) -> _Finished:
    waiting = deque(range(len(specs)))
    while waiting:
        for k in (yield from _until_broken(work, specs, waiting, jobs)):
            if (yield from _until_broken(work, specs, deque([k]), 1)):  # alone, to tell which one it was
                yield k, Outcome(error=f"{specs[k]}: its process died, perhaps for lack of memory")


def _as_release(wanted: str, work: Work, spec: str) -> Outcome:
    if release() != wanted:
        return Outcome(error=f"{spec}: its worker has another release of Bedside; install the same one everywhere")
    return _guarded(work, spec)


def _on_cluster(work: Work, specs: Sequence[str], address: str) -> _Finished:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install 'bedside-monitor[dask]'") from None
    try:
        client = distributed.Client(address, timeout=CONNECT_S, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        if not client.nthreads():
            _log.warning("waiting for a worker to join %s", address)
        futures = client.map(functools.partial(_as_release, release(), work), specs, pure=False)
        places = {future.key: k for k, future in enumerate(futures)}
        for future in distributed.as_completed(futures, loop=client.loop):
            k = places[future.key]
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                outcome = Outcome(error=f"{specs[k]}: every worker that took it died, perhaps for lack of memory")
            except Exception as error:
                raise InputError(f"the cluster at {address} failed: {type(error).__name__}: {error}") from None
            future.release()  # or the death of its worker would have it done again
            yield k, outcome


def run(
    work: Work,
    specs: Sequence[str],
    jobs: int | None = None,
    scheduler: str | None = None,
    done: Callable[[float], None] = lambda count: None,
) -> Iterator[Outcome]:
    """The outcomes, in the order of `specs`. `work` must be importable. `done` is told how many have finished."""
    jobs = min(jobs or cores(), len(specs))
    if scheduler is not None:
        finished = _on_cluster(work, specs, scheduler)
    elif jobs > 1:
        finished = _on_cores(work, specs, jobs)
    else:
        finished = ((k, _guarded(work, spec)) for k, spec in enumerate(specs))
    early: dict[int, Outcome] = {}
    due = 0
    with closing(finished):
        for count, (k, outcome) in enumerate(finished, 1):
            early[k] = outcome
            done(count)
            while due in early:
                yield early.pop(due)
                due += 1
