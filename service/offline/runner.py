"""``sinclair process`` as two functions: one recording, and a campaign of them."""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from tqdm import tqdm

from ..core.errors import InputError
from ..core.support.atomic import check_output
from ..core.support.optional import require
from ..core.user_errors import USER_ERRORS
from ..io.writers import format_of, suffix_of
from .opening import open_job
from .settings import PathLike, Paths, Settings, as_paths
from .summary import Summary
from .task import Order, Task

Outcome = Summary | Exception

_MOST_THREADS = 8
_MOST_ASKED_THREADS = 4096  # far past any machine, so that only a slip of the keyboard is refused
_PATIENCE_S = 1.0
_SUFFIX = re.compile(r"(\.sigmf)?\.[^.]+$", re.IGNORECASE)
_SIGMF_HALF = re.compile(r"\.sigmf-(meta|data)$", re.IGNORECASE)


def process(
    inputs: Paths,
    output: PathLike,
    *,
    format: str | None = None,
    scheduler: str | None = None,
    threads: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Summary:
    """Turn one recording (several files: one for each channel), or one image, into ``output``.

    ``options`` are ``radar``, ``calibration``, ``background``, ``frames=(start, stop)``,
    ``recorded``, ``band``, the keys of ``[processing]``, and those of a product request.
    ``format`` goes by the output's suffix unless it is given. ``scheduler`` is Dask's address.
    """
    files = as_paths(inputs)
    if all(_SIGMF_HALF.search(path.name) for path in files):
        files = tuple({_identity(path): path for path in files}.values())
    order = Order(files, Path(output), format_of(Path(output), format))
    settings = _settings(order.format, options)
    [outcome] = _run([order], settings, scheduler, threads, progress).values()
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


def process_many(
    recordings: Sequence[Paths],
    folder: PathLike,
    *,
    format: str | None = None,
    scheduler: str | None = None,
    threads: int | None = None,
    progress: bool = False,
    **options: Any,
) -> dict[Path, Outcome]:
    """As :func:`process`, with an output in ``folder`` for each recording.

    Returns, by output, its summary or else its error: one bad recording does not stop the rest.
    Until all have succeeded, another call with the same arguments does only what is left.
    """
    folder = Path(folder)
    name = format_of(folder, format or "npz")
    settings = _settings(name, options)
    groups = [as_paths(recording) for recording in recordings]
    if not groups or not all(groups):
        raise InputError("no recording was named")
    groups = list({_identity(group[0]): group for group in groups}.values())
    suffix = suffix_of(name)
    outputs = [folder / f"{stem}{suffix}" for stem in _stems([group[0] for group in groups])]
    folder.mkdir(parents=True, exist_ok=True)
    for output in outputs:
        check_output(output, (path for group in groups for path in group))
    orders = [Order(group, output, name) for group, output in zip(groups, outputs, strict=True)]
    return _run(orders, settings, scheduler, threads, progress)


def _identity(path: Path) -> str:
    """The same for both files of a SigMF recording, since a shell pattern finds both."""
    return _SIGMF_HALF.sub("", os.path.normpath(path.absolute()))


def _settings(format: str, options: dict[str, Any]) -> Settings:
    if format == "s2p":
        gated = options.get("start_m") is not None or options.get("gate") is not None
        options.setdefault("product", "response" if gated else "spectra")
    if format == "cfradial":
        options.setdefault("product", "weather")
    return Settings.make(**options)


def _stems(paths: list[Path]) -> list[str]:
    """Names for the outputs: the inputs' own, with as much more as tells them apart."""
    whole = [Path(os.path.normpath(path.absolute())) for path in paths]
    root = os.path.commonpath([path.parent for path in whole])
    long = ["-".join(path.relative_to(root).parts) for path in whole]
    for names in ([path.name for path in whole], long):
        stems = [
            name if p.is_dir() else _SUFFIX.sub("", name)
            for name, p in zip(names, whole, strict=True)
        ]
        if len({stem.casefold() for stem in stems}) == len(stems):
            return stems
    if len({name.casefold() for name in long}) < len(long):
        raise InputError("two recordings would give outputs of the same name: rename one")
    return long


def _run(
    orders: list[Order], settings: Settings, scheduler: str | None, threads: int | None, show: bool
) -> dict[Path, Outcome]:
    if threads is not None and not 1 <= threads <= _MOST_ASKED_THREADS:
        raise InputError(f"threads must be 1 or more, up to {_MOST_ASKED_THREADS}, not {threads}")
    # A log gets a line now and then; a terminal, a moving bar.
    interval_s = 0.1 if sys.stderr.isatty() else 5.0
    outcomes: dict[Path, Outcome] = {}
    with tqdm(
        total=0, unit=" frames", delay=_PATIENCE_S, mininterval=interval_s, disable=not show
    ) as bar:
        if scheduler is None:
            made = _run_local(
                orders, settings, threads or min(os.cpu_count() or 1, _MOST_THREADS), bar
            )
        else:
            made = _run_dask(orders, settings, scheduler, bar)
        for order, task, outcome in made:
            outcomes[order.output] = outcome
            if task is not None and isinstance(outcome, Summary) and len(orders) > 1:
                task.keep_receipt(outcome)
    if all(isinstance(outcome, Summary) for outcome in outcomes.values()):
        for order in orders:
            shutil.rmtree(order.folder, ignore_errors=True)
    return {order.output: outcomes[order.output] for order in orders}


def _run_local(
    orders: list[Order], settings: Settings, threads: int, bar: Any
) -> Iterator[tuple[Order, Task | None, Outcome]]:
    for number, order in enumerate(orders, start=1):
        try:
            with contextlib.closing(open_job(order.inputs, settings, threads)) as job:
                task = Task(order, settings, job)
                start, stop = task.plan.span
                bar.desc = f"{number} of {len(orders)}" if len(orders) > 1 else ""
                bar.total = bar.n + stop - start
                summary = task.finished() or task.write(job.rows(start, stop, bar.update))
        except (*USER_ERRORS, OSError) as error:
            yield order, None, error
        else:
            yield order, task, summary


def _run_dask(
    orders: list[Order], settings: Settings, scheduler: str, bar: Any
) -> Iterator[tuple[Order, Task | None, Outcome]]:
    require("distributed", "dask", "processing on a cluster")
    from .cluster import run_on_cluster

    tasks = []
    for order in orders:
        try:
            with contextlib.closing(open_job(order.inputs, settings)) as job:
                task = Task(order, settings, job)
        except (*USER_ERRORS, OSError) as error:
            yield order, None, error
            continue
        if (summary := task.finished()) is None:
            tasks.append(task)
            bar.total += task.plan.span[1] - task.plan.span[0]
        else:
            yield order, None, summary
    if tasks:
        for task, outcome in run_on_cluster(scheduler, tasks, settings, bar.update):
            yield task.order, task, outcome
