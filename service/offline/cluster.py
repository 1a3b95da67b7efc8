"""Processes recordings in parts on a Dask cluster, and joins the parts into the outputs.

``runner`` comes here when it is given a scheduler's address. Each part is one Dask task. A worker
opens the input itself and saves the part's rows beside the output, so the workers must see the same
files at the same paths. When all the parts of an output are there, this process writes the output.
Parts that an interrupted run has left are not made again.
"""

from __future__ import annotations

import contextlib
import logging
import threading
import uuid
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import distributed

from ..core.errors import InputError
from ..core.user_errors import USER_ERRORS
from .job import Part
from .opening import open_job
from .settings import Settings
from .summary import Summary
from .task import Task, write_part

_log = logging.getLogger("sinclair.process")
# A chosen wait for the scheduler: long enough for one that is still starting, while a wrong address
# is soon reported.
_CONNECT_S = 15
# Each submitted part carries the settings, whose calibration may be large, so only a few are
# submitted at a time. These chosen numbers keep the workers busy, and give work to any that join.
_QUEUED_PER_THREAD = 4
_FEWEST_QUEUED = 16
# Each thread of a worker keeps its latest job open here, with that job's plan and digest.
_worker = threading.local()


def run_on_cluster(
    address: str, tasks: Sequence[Task], settings: Settings, advance: Callable[[int], object]
) -> Iterator[tuple[Task, Summary | Exception]]:
    """Yield each task with its summary or its error, as soon as it has one.

    ``advance`` is called with the number of frames in each part that is done.
    """
    with _connect(address) as client:
        threads = sum(client.nthreads().values())
        if not threads:
            _log.warning("the scheduler at %s has no workers yet; waiting for one", address)
        queue = _PartQueue(client, tasks, settings)
        reused = {task: _frames(task.plan.parts) - _frames(queue.missing[task]) for task in tasks}
        advance(sum(reused.values()))
        while queue.missing:
            queue.submit(most=max(_FEWEST_QUEUED, _QUEUED_PER_THREAD * threads))
            for task in queue.take_complete():
                yield task, _assemble(task, reused[task])
            if not queue.missing:
                break
            task, part, error = queue.wait()
            advance(part.stop - part.start)
            if error is not None:
                yield task, error


class _PartQueue:
    """The parts that the tasks still lack, on their way through a Dask ``client``."""

    def __init__(self, client: Any, tasks: Sequence[Task], settings: Settings) -> None:
        self._client, self._settings = client, settings
        self.missing = {task: set(task.missing_parts()) for task in tasks}
        """The parts that each task lacks. A task leaves when it is complete or has failed."""
        self._waiting = deque((task, part) for task in tasks for part in sorted(self.missing[task]))
        self._running: dict[distributed.Future[None], tuple[Task, Part]] = {}
        self._finishing: Any = distributed.as_completed(loop=client.loop)  # type: ignore[no-untyped-call]

    def submit(self, most: int) -> None:
        """Submit waiting parts until ``most`` are on the cluster, skipping failed tasks' parts."""
        while self._waiting and len(self._running) < most:
            task, part = self._waiting.popleft()
            if task in self.missing:
                inputs = tuple(path.absolute() for path in task.order.inputs)
                work = _PartWork(inputs, self._settings, task.digest, part, task.part_path(part))
                future = self._client.submit(work.run, key=f"sinclair-{uuid.uuid4().hex}")
                self._running[future] = (task, part)
                self._finishing.add(future)

    def take_complete(self) -> list[Task]:
        """Remove and return the tasks that have all their parts."""
        complete = [task for task, parts in self.missing.items() if not parts]
        for task in complete:
            del self.missing[task]
        return complete

    def wait(self) -> tuple[Task, Part, Exception | None]:
        """Wait for the next part to end. Return it, with its error if that is its task's first."""
        future = next(self._finishing)
        task, part = self._running.pop(future)
        error = _failure(future)
        if task not in self.missing:
            return task, part, None
        if error is None:
            self.missing[task].remove(part)
        else:
            del self.missing[task]
        return task, part, error


@contextlib.contextmanager
def _connect(address: str) -> Iterator[Any]:
    """Yield a Dask client, and turn the loss of the cluster into an :class:`InputError`."""
    try:
        client: Any = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    # Dask would log a traceback for what the error below says in a line.
    dask_log = logging.getLogger("distributed.client")
    level = dask_log.level
    dask_log.setLevel(logging.CRITICAL)
    try:
        yield client
    except Exception as error:
        killed = isinstance(error, distributed.KilledWorker)
        if not (killed or isinstance(error, CancelledError) or client.status != "running"):
            raise
        cause = "one part killed several workers" if killed else "the scheduler was lost"
        raise InputError(
            f"{cause} at {address}. The finished parts are kept: "
            "run the same command again to resume"
        ) from None
    finally:
        client.close()
        dask_log.setLevel(level)


def _frames(parts: Iterable[Part]) -> int:
    return sum(part.stop - part.start for part in parts)


def _failure(future: Any) -> Exception | None:
    """Return the error that a part's input caused, if any. A bug or a lost cluster is raised."""
    try:
        future.result()
    except (*USER_ERRORS, OSError) as error:
        return error
    return None


def _assemble(task: Task, reused: int) -> Summary | Exception:
    """Write a task's output from its stored parts, and return the summary or the error."""
    try:
        if task.plan.digest() != task.digest:
            raise InputError(f"{task.order.inputs[0]} changed while it was being processed")
        return task.write(task.stored_rows(), reused)
    except (*USER_ERRORS, OSError) as error:
        return error


@dataclass(frozen=True, eq=False)
class _PartWork:
    """All that a worker needs to make one part, and to save it at ``path``."""

    inputs: tuple[Path, ...]
    settings: Settings
    digest: str
    part: Part
    path: Path

    def run(self) -> None:
        """Make the part, on a worker. The job stays open, since some formats are slow to open."""
        if getattr(_worker, "digest", None) != self.digest:
            if hasattr(_worker, "job"):
                _worker.job.close()
            _worker.digest, _worker.job = None, open_job(self.inputs, self.settings)
            _worker.plan = _worker.job.plan()
        # The input is checked before each part, so that no part is stored under a wrong digest.
        if _worker.plan.digest() != self.digest:
            raise InputError(
                f"a worker finds {self.inputs[0]} changed, or runs another version of Sinclair"
            )
        _worker.digest = self.digest
        write_part(self.path, _worker.job, self.part)
