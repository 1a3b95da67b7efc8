"""Parts of recordings on a Dask cluster, whose workers see the same files at the same paths."""

from __future__ import annotations

import contextlib
import logging
import threading
import uuid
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
_CONNECT_S = 15
_QUEUED_PER_THREAD = 4
_FEWEST_QUEUED = 16
_worker = threading.local()


def run_on_cluster(
    address: str, tasks: Sequence[Task], settings: Settings, advance: Callable[[int], object]
) -> Iterator[tuple[Task, Summary | Exception]]:
    """Each task with its outcome, as soon as it has one."""
    with _connect(address) as client:
        threads = sum(client.nthreads().values())
        if not threads:
            _log.warning("the scheduler at %s has no workers yet; waiting for one", address)
        missing = {task: set(task.missing_parts()) for task in tasks}
        reused = {task: _frames(task.plan.parts) - _frames(missing[task]) for task in tasks}
        advance(sum(reused.values()))
        waiting = [(task, part) for task in tasks for part in sorted(missing[task])][::-1]
        running: dict[Any, tuple[Task, Part]] = {}
        finishing: Any = distributed.as_completed(loop=client.loop)  # type: ignore[no-untyped-call]
        while missing:
            # A few at a time, since each carries the settings, and a calibration may be large.
            while waiting and len(running) < max(_FEWEST_QUEUED, _QUEUED_PER_THREAD * threads):
                task, part = waiting.pop()
                if task in missing:
                    inputs = tuple(path.absolute() for path in task.order.inputs)
                    order = _PartOrder(inputs, settings, task.digest, part, task.part_path(part))
                    future = client.submit(order.run, key=f"sinclair-{uuid.uuid4().hex}")
                    running[future] = (task, part)
                    finishing.add(future)
            for task in [task for task, parts in missing.items() if not parts]:
                del missing[task]
                yield task, _assemble(task, reused[task])
            if not missing:
                break
            task, part = running.pop(future := next(finishing))
            error = _failure(future)
            advance(part.stop - part.start)
            if task in missing and error is not None:
                del missing[task]
                yield task, error
            elif task in missing:
                missing[task].remove(part)


@contextlib.contextmanager
def _connect(address: str) -> Iterator[Any]:
    try:
        client: Any = distributed.Client(address, timeout=_CONNECT_S, set_as_default=False)  # type: ignore[no-untyped-call]
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    # Dask would log a traceback for what the error below says in a line.
    chatter = logging.getLogger("distributed.client")
    level = chatter.level
    chatter.setLevel(logging.CRITICAL)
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
        chatter.setLevel(level)


def _frames(parts: Iterable[Part]) -> int:
    return sum(part.stop - part.start for part in parts)


def _failure(future: Any) -> Exception | None:
    """What was wrong with the part, if anything; raises if it was the cluster."""
    try:
        future.result()
    except (*USER_ERRORS, OSError) as error:
        return error
    return None


def _assemble(task: Task, reused: int) -> Summary | Exception:
    try:
        if task.plan.digest() != task.digest:
            raise InputError(f"{task.order.inputs[0]} changed while it was being processed")
        return task.write(task.stored_rows(), reused)
    except (*USER_ERRORS, OSError) as error:
        return error


@dataclass(frozen=True, eq=False)
class _PartOrder:
    inputs: tuple[Path, ...]
    settings: Settings
    digest: str
    part: Part
    path: Path

    def run(self) -> None:
        """On a worker. The job stays open, as opening some formats means reading them through."""
        if getattr(_worker, "digest", None) != self.digest:
            if hasattr(_worker, "job"):
                _worker.job.close()
            _worker.digest, _worker.job = None, open_job(self.inputs, self.settings)
            _worker.plan = _worker.job.plan()
        # Before each part, so that nothing is ever stored under another input's name.
        if _worker.plan.digest() != self.digest:
            raise InputError(
                f"a worker finds {self.inputs[0]} changed, or runs another version of Sinclair"
            )
        _worker.digest = self.digest
        write_part(self.path, _worker.job, self.part)
