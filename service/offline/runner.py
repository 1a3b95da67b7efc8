"""The functions behind ``sinclair process``: one for a single recording, and one for many.

Each turns its arguments into checked ``Settings`` and a list of orders, one for each output. The
orders are then carried out one after another on this machine's threads, or in parts on a Dask
cluster. One bad recording does not stop the others, and an interrupted run can be resumed.
"""

from __future__ import annotations

import contextlib
import os
import re
import shutil
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, Never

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
"""What became of one output: its summary, or the error that prevented it."""

# The default number of threads stops here. It is a chosen limit: each thread holds slices of the
# recording in memory, while reading and writing stay serial.
_MOST_THREADS = 8
_MOST_ASKED_THREADS = 4096  # far past any machine, so that only a slip of the keyboard is refused
# The progress bar appears only after this time, so that quick work shows none. It is then redrawn
# often on a terminal, and seldom in a log, where each drawing stays. All three are chosen values.
_PATIENCE_S = 1.0
_TERMINAL_REDRAW_S, _LOG_REDRAW_S = 0.1, 5.0
# A file's suffix, which for a compressed SigMF archive has two parts, as in ".sigmf.gz".
_SUFFIX = re.compile(r"(\.sigmf)?\.[^.]+$", re.IGNORECASE)
# The suffix of either of the two files of a SigMF recording.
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
    """Make a product from one recording or one image, and write it to a file.

    This is ``sinclair process`` as a function. The input is read a piece at a time, so it may be
    larger than the memory. The output appears whole or not at all, and never replaces an input.

    Parameters
    ----------
    inputs : path or sequence of paths
        The recording or the image. Several files are taken as one recording, such as a file for
        each channel. For separate recordings, use :func:`process_many`.
    output : str or Path
        The file to write, or the folder for PolSARpro.
    format : str, optional
        One of npz, nc, mat, csv, s2p, polsarpro, cfradial, png, svg and pdf. The default follows
        the suffix of ``output``. With cfradial the default product is ``weather``. With s2p it is
        ``response`` if there is a gate, and otherwise ``spectra``.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then do the work. They must see the same
        files at the same paths.
    threads : int, optional
        The threads to use without a scheduler. The default is one for each core, up to 8.
    progress : bool, default False
        Whether to show a progress bar on standard error.
    **options
        Any of the other parameters below.

    Returns
    -------
    Summary
        What was written, with its flags and warnings. :func:`open_dataset` opens the output itself.

    Other Parameters
    ----------------
    radar : str, Path or Description, optional
        The radar's description, or its ``radar.toml``. Sinclair's own recordings and ApRES files
        describe themselves, and an image takes none.
    calibration : str, Path or Calibration, optional
        The calibration to apply, in place of any that the recording holds.
    background : path or sequence of paths, optional
        A recording of the empty scene, whose mean echo is subtracted.
    frames : (int, int or None), optional
        Use only frames ``start:stop`` of the file, or those rows of an image, counted from 0.
    recorded : bool, default True
        Whether to use the settings, backgrounds and calibrations that the recording holds.
    band : str, optional
        The band to read from an image that has several, such as ``"frequencyB"``.
    product : str, default "matrices"
        What to make, such as ``"rcs"``, ``"covariance"`` or ``"sigma0"``. The manual's page on
        products lists them all, with the options that each takes. Any other option is refused.
    start_m, stop_m : float, optional
        The nearest and the farthest range wanted. For ``response`` and ``rcs`` they are the gate.
    calibrated : bool, default True
        False leaves the recording's calibrations out.
    band_hz : pair of float, optional
        The lowest and the highest frequency to use. The default is the radar's whole band.
    looks : int, optional
        The frames, or coherent averages, in each incoherent (multilook) average. The default is all
        of a recording, or 4 rows of an image.
    stack : int, default 1
        The frames that an averaged product adds coherently to make each look.
    range_looks : int, optional
        The range cells in each incoherent average. The default is 1, or 4 columns of an image.
    subtract_noise : bool, default True
        Whether to subtract the noise floor, and hide whatever lies under it.
    snr : bool, default False
        For ``matrices``: whether to give each cell's ``noise_db`` too.
    interval : bool, default False
        For ``matrices``: whether to give ``low_db``, ``high_db``, ``snr_db`` and ``noise_db`` too.
    gate_mode : {"pass", "stop"}, default "pass"
        For ``response``: whether to keep the span or to remove it.
    fit : {"rows", "nine", "coherent"}, optional
        How a coherent-on-receive radar finds its second moments. The default is ``"rows"``.
    confidence : float, default 0.95
        For ``sigma0`` and ``coherence``: the level of the confidence interval.
    footprint : {"echo", "stated"}, default "echo"
        For ``sigma0``: whether its span is found in the data, or taken from ``[antenna]``.
    turn_deg : float, default 0
        The angle by which to turn the polarization basis, from h towards v.
    false_alarm_rate : float, default 1e-6
        For ``targets``: the probability of a false target in each resolution cell.
    max_targets : int, default 16
        For ``targets``: the most targets to report in each row.
    against : {"previous", "pinned"}, default "previous"
        For ``coherence``: whether each row is compared with the previous row or with a pinned one.
    pin_time : datetime or str, optional
        For ``coherence``: the time of the pinned row. The default is the first row.
    row_spacing_m : float, optional
        For ``row_loss``: the distance between the crop's rows. The default is found from the peaks.
    spreading : {"area", "line", "point"}, default "area"
        For ``row_loss``: whether a row of the crop fills the beam both ways, one way or not at all.
    transmit_orientation_deg, transmit_ellipticity_deg : float, default 0
        For ``synthesis``: the transmitted polarization. The default is h.
    receive_orientation_deg, receive_ellipticity_deg : float, optional
        For ``synthesis``: the received polarization. The default is the transmitted one.
    window : str, default "hann"
        The window against sidelobes in range, such as ``"kaiser 6"``. This option and all those
        below are the keys of ``[processing]``. Each replaces the value in ``radar.toml`` or in the
        recording, and its default holds only if neither has one.
    padding : int, default 1
        The range cells in each resolution cell.
    average : int, default 1
        The frames in each coherent average, or in each dwell of Doppler mode.
    compression : {"division", "matched"}, default "division"
        How a chirp radar compresses its pulse.
    range_law : {"off", "inverse", "inverse_square"}, optional
        The spreading loss to take out. The default is the calibration's, or else ``"off"``.
    doppler : bool, default False
        Whether Doppler mode is on. A product that needs it turns it on.
    suppress_fixed : bool, default False
        Whether to remove echoes that stand still, in Doppler mode and in ``weather``.
    gate : dict, optional
        A span to keep or remove before the product is made, as ``{"start_m": 5, "stop_m": 15,
        "mode": "pass"}``.
    subtract_background : bool, default True
        Whether to subtract the background, if there is one.
    drop_bursts : bool, default True
        Whether to leave frames that hold interference (RFI) out of averages.
    permittivity : float, default 1
        The relative permittivity of the ice or snow in which ranges are measured.
    surface_m : float, default 0
        The range at which the ice or snow begins.
    correct_drift : bool, default True
        Whether to correct the drift that the calibration's reference reflector shows.
    drift_limit_db : float, default 3
        The largest change in that reflector's level that passes without a warning.

    Raises
    ------
    InputError
        If an input cannot be read, an option is wrong, or the radar cannot give the product.
    OSError
        If the output cannot be written, as on a full disk.

    Examples
    --------
    A network analyser takes eight frames of a trihedral at 3 m, which are averaged four at a time.

    >>> import numpy as np
    >>> from sinclair.service import Description, process
    >>> radar = Description.from_table({"kind": "stepped", "band_hz": [9e9, 10e9], "steps": 64})
    >>> echo = np.exp(-4j * np.pi * np.linspace(9e9, 10e9, 64) * 3.0 / 299_792_458)
    >>> frame = np.eye(2)[:, :, None] * echo  # transmit, channel, step
    >>> np.save("run.npy", np.stack([frame] * 8))
    >>> summary = process("run.npy", "out.npz", radar=radar, average=4)
    >>> summary.dims, summary.shape
    (('frame', 'range_m', 'receive', 'transmit'), (2, 64, 2, 2))
    >>> with np.load("out.npz") as result:
    ...     hh = abs(result["matrices"][0, :, 0, 0])
    ...     print(f"{result['range_m'][hh.argmax()]:.1f} m")
    3.0 m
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
    """Make the same product from each of several recordings, with an output for each.

    One bad recording does not stop the rest. Until all have succeeded, another call with the same
    arguments does only the work that is left.

    Parameters
    ----------
    recordings : sequence
        The recordings or images. Each is a path, or a sequence of the paths of its files.
    folder : str or Path
        The folder for the outputs, which is made if need be. Each output is named after its input.
    format : str, default "npz"
        The format of the outputs, as for :func:`process`.
    scheduler : str, optional
        The address of a Dask scheduler, whose workers then do the work. They must see the same
        files at the same paths.
    threads : int, optional
        The threads to use without a scheduler. The default is one for each core, up to 8.
    progress : bool, default False
        Whether to show a progress bar on standard error.
    **options
        Any of the other parameters below. They apply to every recording, and :func:`process`
        describes each one.

    Returns
    -------
    dict
        For the path of each output, its :class:`Summary`, or else the exception that prevented it.

    Other Parameters
    ----------------
    radar, calibration, background, frames, recorded, band, band_hz
        What to read, and with which radar and calibration.
    product, start_m, stop_m, calibrated, looks, range_looks, subtract_noise, snr, gate_mode, fit
        The product, and its more common options.
    stack, interval, confidence, turn_deg, false_alarm_rate, max_targets, row_spacing_m, spreading
        The options of particular products.
    footprint
        How ``sigma0`` finds the surface.
    against, pin_time
        The row that the product ``coherence`` compares with.
    transmit_orientation_deg, transmit_ellipticity_deg
        The transmitted polarization of the product ``synthesis``.
    receive_orientation_deg, receive_ellipticity_deg
        The received polarization of the product ``synthesis``.
    window, padding, average, compression, range_law, doppler, suppress_fixed, gate
        The keys of ``[processing]`` that shape the range profiles.
    subtract_background, drop_bursts, permittivity, surface_m
        The keys of ``[processing]`` for the background, for RFI, and for ranges in ice or snow.
    correct_drift, drift_limit_db
        The keys of ``[processing]`` for a calibration that has a reference reflector.

    Raises
    ------
    InputError
        If an option is not valid, or the outputs' names would clash with each other or with an
        input.

    Examples
    --------
    >>> import numpy as np
    >>> from sinclair.service import Description, process_many
    >>> radar = Description.from_table({"kind": "stepped", "band_hz": [9e9, 10e9], "steps": 64})
    >>> echo = np.exp(-4j * np.pi * np.linspace(9e9, 10e9, 64) * 3.0 / 299_792_458)
    >>> frame = np.eye(2)[:, :, None] * echo  # transmit, channel, step
    >>> np.save("monday.npy", np.stack([frame] * 8))
    >>> inputs = ["monday.npy", "missing.npy"]
    >>> outcomes = process_many(inputs, "out", radar=radar)
    >>> for output, outcome in outcomes.items():
    ...     print(output.name, "failed" if isinstance(outcome, Exception) else outcome.shape)
    monday.npz (8, 64, 2, 2)
    missing.npz failed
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
    """Return a key that a SigMF recording's two files share, since a shell pattern finds both."""
    return _SIGMF_HALF.sub("", os.path.normpath(path.absolute()))


def _settings(format: str, options: dict[str, Any]) -> Settings:
    """Return the checked options, with a default product that the format can hold."""
    if format == "s2p":
        gated = options.get("start_m") is not None or options.get("gate") is not None
        options.setdefault("product", "response" if gated else "spectra")
    if format == "cfradial":
        options.setdefault("product", "weather")
    return Settings.make(**options)


def _stems(paths: list[Path]) -> list[str]:
    """Return a different name for the output of each input, without a suffix.

    The name is the input's own, if those all differ. Otherwise the input's folders are put in
    front, and if that is not enough, the input's suffix is kept too.
    """
    absolute = [Path(os.path.normpath(path.absolute())) for path in paths]
    root = os.path.commonpath([path.parent for path in absolute])
    with_folders = ["-".join(path.relative_to(root).parts) for path in absolute]
    for names in ([path.name for path in absolute], with_folders):
        stems = [
            name if p.is_dir() else _SUFFIX.sub("", name)
            for name, p in zip(names, absolute, strict=True)
        ]
        if len({stem.casefold() for stem in stems}) == len(stems):
            return stems
    if len({name.casefold() for name in with_folders}) < len(with_folders):
        raise InputError("two recordings would give outputs of the same name: rename one")
    return with_folders


def _run(
    orders: list[Order], settings: Settings, scheduler: str | None, threads: int | None, show: bool
) -> dict[Path, Outcome]:
    """Carry out the orders, and return each one's outcome by its output's path."""
    if threads is not None and not 1 <= threads <= _MOST_ASKED_THREADS:
        raise InputError(f"threads must be 1 or more, up to {_MOST_ASKED_THREADS}, not {threads}")
    interval_s = _TERMINAL_REDRAW_S if sys.stderr.isatty() else _LOG_REDRAW_S
    outcomes: dict[Path, Outcome] = {}
    with tqdm(
        total=0, unit=" frames", delay=_PATIENCE_S, mininterval=interval_s, disable=not show
    ) as bar:
        if scheduler is None:
            made = _run_local(orders, settings, threads or _default_threads(), bar)
        else:
            made = _run_dask(orders, settings, scheduler, bar)
        for order, task, outcome in made:
            outcomes[order.output] = outcome
            if task is not None and isinstance(outcome, Summary) and len(orders) > 1:
                task.keep_receipt(outcome)
    # The receipts and parts are kept for a second attempt, unless everything has succeeded.
    if all(isinstance(outcome, Summary) for outcome in outcomes.values()):
        for order in orders:
            shutil.rmtree(order.folder, ignore_errors=True)
    return {order.output: outcomes[order.output] for order in orders}


def _default_threads() -> int:
    return min(os.cpu_count() or 1, _MOST_THREADS)


def _run_local(
    orders: list[Order], settings: Settings, threads: int, bar: tqdm[Never]
) -> Iterator[tuple[Order, Task | None, Outcome]]:
    """Make each output in turn on this machine. The task is None if the order failed."""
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
    orders: list[Order], settings: Settings, scheduler: str, bar: tqdm[Never]
) -> Iterator[tuple[Order, Task | None, Outcome]]:
    """Make the outputs on a cluster. The task is None if the order never had to go there."""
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
            start, stop = task.plan.span
            bar.total = (bar.total or 0) + stop - start
        else:
            yield order, None, summary
    if tasks:
        for task, outcome in run_on_cluster(scheduler, tasks, settings, bar.update):
            yield task.order, task, outcome
