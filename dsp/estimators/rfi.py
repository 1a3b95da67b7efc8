"""Finding the frames that radio-frequency interference (RFI) has hit.

Range compression gathers an echo into a few cells, and smears whatever the radar did not send. So
RFI raises neighbouring zones in a few frames, whereas a passing target raises one place.
:meth:`RfiDetector.hits` is the one test of that. The policies differ only in where they get the
*usual* power, against which a frame is tested:

- :meth:`RfiDetector.within_group` takes the median of some frames. Use it if all of them are at
  hand, as those of a coherent average are.
- :class:`RecentScreen` takes the few frames before each one. Use it if a frame's result cannot wait
  for later frames.
- :class:`RunningScreen` tests each chunk of a long average within itself, and then against the
  longer level of the chunks before. Use it for multilook, where RFI may outlast a chunk.
- :class:`CalibrationScreen` is a :class:`RunningScreen`, so it drops the frames that products drop.
  It also tests against the quietest frames, since a calibration must not keep RFI that hits most.

Looks are ``[look, element, cell]``, and their zone powers ``[look, element, zone]``. The sweeps of
a frame, or the fields of its transmit states, may stand for the elements.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..kernels.history import FrameHistory, append_rows
from ..kernels.jit import brief_kernel, kernel, subroutine
from ..windows import make_window
from .power_statistics import power_at_sigmas
from .zones import RangeZones

Looks = NDArray[np.complex64]
Floats = NDArray[np.float32]
Marks = NDArray[np.bool_]

FEWEST_COMPARED = 4
"""The fewest looks among which RFI is looked for: a chosen number, to give a useful median."""

# The limits below are chosen. Stricter ones let weak RFI through, and looser ones drop frames in
# which only the scene has changed.
# A zone is raised if noise or fading would reach its power only at so many standard deviations,
# which is once in three million times.
_RAISED_SIGMAS = 5.0
# RFI fills this many resolution cells, or this share of the range if that is more. These chosen
# widths are well over a point target's. In a short profile, of under four such widths, that test
# would pass nothing. Products then do not look for RFI, and a calibration only counts the zones.
_RFI_CELLS, _RFI_SHARE = 12, 0.02
_RELIABLE_CELLS = 4 * _RFI_CELLS
_FEWEST_ZONES = 2
# The share of the zones that RFI must raise while the antenna turns, and so changes the scene.
_TURNING_COVERAGE = 0.75
# A fading echo's sidelobes rise together all over the range, to this many times their mean.
_SIDELOBE_FADING = 12
# A strong target lifts the noise everywhere, by less than this share of its own power.
_LEAST_SHARE = 0.05
_MOST_IN_MEDIAN = 16  # looks, since the work of sorting them grows as their square

# The usual power is raised by this factor where a few earlier frames give it only roughly.
_SHORT_HISTORY_MARGIN = np.float32(1.5)

_FEWEST_FOR_NEW_MEDIAN = 8  # a chunk with fewer looks is judged by the chunk before it
# A chunk is suspect if its mean is this many times the longer level, in zones that were empty. A
# zone counts as empty if it has under this many times the power of the quietest.
_LASTING_RISE = 3.0
_MOST_RAISED = 1 / 3  # of a row's looks: a level that lasts longer is taken for the scene's own

# The quiet level is this quantile of the latest frames, so that it holds until RFI hits 70 % of
# them and follows a drift. A rise over it must cover this much of the range, as few scenes do. A
# short profile needs less, since the target's own main lobe takes much of it.
_QUIET_QUANTILE, _QUIET_FRAMES = 0.3, 256
_QUIET_COVERAGE, _SHORT_QUIET_COVERAGE = 1 / 2, 1 / 3
_FEWEST_CELLS_FOR_QUIET = 16  # twice that main lobe


class RfiDetector:
    """The test for RFI in profiles that have these zones."""

    def __init__(self, zones: RangeZones) -> None:
        self.zones, cells, window = zones, zones.resolution_cells, zones.window
        self.reliable = cells >= _RELIABLE_CELLS
        """Whether the profile is long enough to tell RFI in a part of it from a target."""
        self.rise = np.float32(power_at_sigmas(zones.samples, _RAISED_SIGMAS))
        """A zone is raised at this many times its usual power."""
        width = max(_RFI_CELLS, _RFI_SHARE * cells) if self.reliable else 0
        self._width_cells = float(zones.padding * width)
        # The leak is the share of an echo's power that its far sidelobes can reach as it fades.
        response = np.abs(np.fft.rfft(window, 2 * len(window))) ** 2
        sidelobes = response[2 * min(_RFI_CELLS, cells // 4) :].sum() / response.sum()
        self._leak = float(_SIDELOBE_FADING * sidelobes)
        self._weight = np.repeat(zones.weight, 2).astype(np.float32)

    def hits(self, looks: Looks, power: Floats, usual: Floats, coverage: float = 0.0) -> Marks:
        """Return ``[look]``: the looks that hold RFI.

        Args:
            power: The zone powers of ``looks``.
            usual: ``[1 or look, element, zone]``: the zone powers without RFI.
            coverage: The share of the zones that must be raised in one element.
        """
        shape = self._width_cells, self._leak, self.fewest_zones(coverage)
        floats, limit = looks.view(np.float32), usual * self.rise
        return _find_hits(floats, self._weight, self.zones.edges, power, limit, *shape)

    def within_group(
        self, looks: Looks, power: Floats, used: Marks, turning: bool = False
    ) -> Marks:
        """Return ``[look]``: the ``used`` looks that hold RFI, judged against their median."""
        if len(chosen := used.nonzero()[0]) < FEWEST_COMPARED:
            return np.zeros(len(used), bool)
        return used & self.hits(looks, power, _median_power(power, chosen), _coverage(turning))

    def fewest_zones(self, coverage: float) -> int:
        """Return how many zones make up this share of them."""
        return max(math.ceil(coverage * self.zones.count), _FEWEST_ZONES)


def _coverage(turning: bool) -> float:
    """Return the share of the zones that RFI must raise."""
    return _TURNING_COVERAGE if turning else 0.0


class RecentScreen:
    """Tests each frame against the second lowest power of the few frames before it.

    The verdict on a frame does not depend on how the frames were cut into blocks. It takes two
    steps, so that whole profiles are needed only for the few frames that are suspects.
    """

    def __init__(self, detector: RfiDetector) -> None:
        self._detector = detector
        self.history = FrameHistory(4, detector.zones.count)
        # Compile the kernel now, or the first RFI would stall the radar.
        self.hits(np.zeros((0, 4, 0), np.complex64), self.history.rows, self.history.rows, False)

    def suspects(self, power: Floats, turning: bool) -> tuple[NDArray[np.int64], Floats]:
        """Return the frames with enough raised zones, and their usual powers. Remember them all."""
        detector, history = self._detector, self.history
        fewest = detector.fewest_zones(_coverage(turning))
        return _find_suspects(
            history.rows, history.advance(len(power)), power, detector.rise, fewest
        )

    def hits(self, looks: Looks, power: Floats, usual: Floats, turning: bool) -> Marks:
        """Return ``[suspect]``: whether each suspect holds RFI."""
        return self._detector.hits(looks, power, usual, _coverage(turning))


class ChunkVerdict(NamedTuple):
    """What a :class:`RunningScreen` makes of one chunk. A mask of None marks no look."""

    clean: Marks
    """``[look]``: the looks to add up."""
    raised: Marks | None = None
    """The looks that stand above the longer level. They are RFI unless :func:`scene_changed`."""
    still_clean: Marks | None = None
    """Given if this quieter chunk shows that the average began in RFI. It marks those looks of the
    first clean chunk that remain clean. All the other earlier looks now count as raised."""


class _LookGroup(NamedTuple):
    """One chunk's looks, their zone powers, and which of the looks count."""

    looks: Looks
    power: Floats
    used: Marks


class RunningScreen:
    """Tests the consecutive chunks of one long average, in bounded memory."""

    def __init__(self, detector: RfiDetector) -> None:
        self._detector = detector
        self._median: Floats | None = None
        self._opening: _LookGroup | None = None
        """The first clean looks, in case they prove to have been RFI."""
        self._clean_power: Floats = np.zeros(0, np.float32)
        self.clean_looks = 0
        """How many looks count as clean so far."""

    def judge(
        self, looks: Looks, power: Floats, used: Marks, turning: bool, turned: bool
    ) -> ChunkVerdict:
        """Judge the ``used`` looks. Those that are neither clean nor raised hold RFI.

        ``turning`` says that the antenna turns in this chunk, and ``turned`` that it has done so
        since the first, which leaves no longer level to compare with.
        """
        fewest = FEWEST_COMPARED if self._median is None else _FEWEST_FOR_NEW_MEDIAN
        if len(chosen := used.nonzero()[0]) >= fewest:
            self._median = _median_power(power, chosen)
        else:
            turning = turned
        if self._median is not None:
            used = used & ~self._detector.hits(looks, power, self._median, _coverage(turning))
        verdict = ChunkVerdict(used)
        if self.clean_looks >= FEWEST_COMPARED and not turned and used.any():
            verdict = self._against_longer_level(_LookGroup(looks, power, used))
        self._add_clean(_LookGroup(looks, power, verdict.clean))
        return verdict

    def _against_longer_level(self, chunk: _LookGroup) -> ChunkVerdict:
        """Compare a chunk with the mean of the earlier clean looks. Either may hold lasting RFI."""
        looks, power, used = chunk
        count = np.count_nonzero(used)
        chunk_mean = np.add.reduce(power[used]) / count
        usual = self._clean_power / np.float32(self.clean_looks)
        if _fills_empty_zones(chunk_mean, usual):
            # Each look is judged alone, since a target that travels spreads out in their mean.
            raised = used & self._detector.hits(looks, power, usual[None])
            return ChunkVerdict(used & ~raised, raised if raised.any() else None)
        if count >= FEWEST_COMPARED and _fills_empty_zones(usual, chunk_mean):
            return ChunkVerdict(used, still_clean=self._reconsider_opening(chunk_mean))
        return ChunkVerdict(used)

    def _reconsider_opening(self, usual: Floats) -> Marks | None:
        """Forget the earlier looks, if most of the first chunk's stand above this usual power."""
        assert self._opening is not None  # there are clean looks
        looks, power, used = self._opening
        still_clean = used & ~self._detector.hits(looks, power, usual[None])
        if 2 * np.count_nonzero(still_clean) >= np.count_nonzero(used):
            return None
        # The looks of later chunks are no longer at hand, so none of the looks can be kept apart.
        still_clean &= self.clean_looks == np.count_nonzero(used)
        self.clean_looks = 0
        self._add_clean(_LookGroup(looks, power, still_clean))
        return still_clean

    def _add_clean(self, chunk: _LookGroup) -> None:
        if count := int(np.count_nonzero(chunk.used)):
            total = np.add.reduce(chunk.power[chunk.used])
            if self.clean_looks:
                self._clean_power += total
            else:
                self._opening, self._clean_power = chunk, total
            self.clean_looks += count


def scene_changed(raised_looks: int, clean_looks: int) -> bool:
    """Return whether so many of an average's looks were raised that they show the scene."""
    return raised_looks > _MOST_RAISED * (raised_looks + clean_looks)


def _fills_empty_zones(power: Floats, usual: Floats) -> bool:
    """Return whether ``power[element, zone]`` is well over the usual in zones that held no echo."""
    raised = power > _LASTING_RISE * usual
    if not raised.any():
        return False
    empty = usual < _LASTING_RISE * usual.min(axis=1, keepdims=True)
    return bool(np.count_nonzero((raised & empty).any(axis=0)) >= _FEWEST_ZONES)


class CalibrationVerdict(NamedTuple):
    """What a :class:`CalibrationScreen` makes of one chunk."""

    hit: Marks
    """``[look]``: the looks to leave out."""
    widespread: Marks
    """``[look]``: the hit looks in which most of the range is raised, which no echo explains."""
    missed: int
    """How many looks of earlier chunks were passed as clean, and now prove to have held RFI."""


class CalibrationScreen:
    """Tests the consecutive chunks of one calibration measurement.

    Its profiles have ``cells``, from a transform of so many ``frequencies``.
    Unless ``like_products``, only RFI that raises most of the range is looked for.
    """

    def __init__(self, cells: int, frequencies: int, like_products: bool = True) -> None:
        # Products use a Hann window by default. Its sidelobes would fill a short profile.
        self.window = "hann" if cells >= _RELIABLE_CELLS else "blackmanharris"
        """The window with which the looks must be made, with no padding and no range law."""
        taper = make_window(self.window, frequencies)
        zones = RangeZones(np.arange(cells, dtype=np.float64), "off", taper)
        self._detector = detector = RfiDetector(zones)
        self._running = RunningScreen(detector) if like_products and detector.reliable else None
        self._recent_power: Floats | None = None

    def judge(self, looks: Looks, turned: bool = False) -> CalibrationVerdict:
        """Judge these finite looks. ``turned`` says that the antenna has turned since the first."""
        power = self._detector.zones.powers(looks)
        widespread = self._against_quietest(looks, power)
        if (running := self._running) is None:
            return CalibrationVerdict(widespread, widespread, 0)
        before = running.clean_looks
        clean = running.judge(looks, power, ~widespread, turned, turned).clean
        missed = before + int(np.count_nonzero(clean)) - running.clean_looks
        return CalibrationVerdict(~clean, widespread, missed)

    def _against_quietest(self, looks: Looks, power: Floats) -> Marks:
        """Return ``[look]``: the looks that stand above the quiet level over much of the range."""
        if not len(looks) or self._detector.zones.resolution_cells < _FEWEST_CELLS_FOR_QUIET:
            return np.zeros(len(looks), bool)
        earlier = power[:0] if self._recent_power is None else self._recent_power[-_QUIET_FRAMES:]
        self._recent_power = np.concatenate([earlier, power])
        quiet = np.quantile(self._recent_power, _QUIET_QUANTILE, axis=0, keepdims=True)
        coverage = _QUIET_COVERAGE if self._detector.reliable else _SHORT_QUIET_COVERAGE
        return self._detector.hits(looks, power, quiet.astype(np.float32), coverage)


@subroutine
def _sort_pair(low: Floats, high: Floats) -> None:
    for i in range(len(low)):
        a, b = low[i], high[i]
        low[i], high[i] = (a if a < b else b), (b if a < b else a)


@kernel
def _median_power(power: Floats, chosen: NDArray[np.int64]) -> Floats:
    """Return ``[1, element, zone]``: the lower median over an even spread of the chosen looks."""
    count, size = min(len(chosen), _MOST_IN_MEDIAN), power.shape[1] * power.shape[2]
    rows, flat = np.empty((count, size), np.float32), power.reshape(-1, size)
    for row in range(count):
        source = flat[chosen[row * len(chosen) // count]]
        for i in range(size):
            rows[row, i] = source[i]
    # A bubble sort of the upper half is enough for the median, and vectorises across the zones.
    for done in range(count - (count - 1) // 2):
        for row in range(count - 1 - done):
            _sort_pair(rows[row], rows[row + 1])
    median: Floats = rows[(count - 1) // 2]
    return median.reshape(1, power.shape[1], power.shape[2])


@subroutine
def _keep_lowest_two(values: Floats, least: Floats, second: Floats) -> None:
    for i in range(len(values)):
        value = values[i] if values[i] < second[i] else second[i]  # which passes over a NaN
        a = least[i]
        least[i], second[i] = (a if a < value else value), (value if a < value else a)


@subroutine
def _most_raised(power: Floats, limit: Floats, factor: np.float32) -> int:
    """Return the most zones of one element in which ``power`` passes ``factor * limit``."""
    most = 0
    for e in range(len(power)):
        count, element_power, element_limit = 0, power[e], limit[e]
        for zone in range(len(element_power)):
            count += element_power[zone] > factor * element_limit[zone]
        most = max(most, count)
    return most


@brief_kernel
def _find_suspects(
    before: Floats, remembered: int, power: Floats, rise: np.float32, fewest: int
) -> tuple[NDArray[np.int64], Floats]:
    """See :meth:`RecentScreen.suspects`. ``before`` ends with the ``remembered`` earlier looks."""
    (history, elements, zones), looks = before.shape, len(power)
    old, new = before.reshape(history, -1), power.reshape(looks, elements * zones)
    usual, least = np.empty(power.shape, np.float32), np.empty(elements * zones, np.float32)
    found, count = np.empty(looks, np.int64), 0
    for look in range(history - remembered, looks):
        second = usual[count].reshape(-1)
        for i in range(len(least)):
            least[i] = second[i] = np.inf
        for k in range(look - history, look):
            _keep_lowest_two(new[k] if k >= 0 else old[history + k], least, second)
        for i in range(len(second)):
            second[i] *= _SHORT_HISTORY_MARGIN
        if _most_raised(power[look], usual[count], rise) >= fewest:
            found[count], count = look, count + 1
    append_rows(old, new)
    return found[:count], usual[:count]


@subroutine
def _spreads(
    power: Floats, raised: Marks, edges: NDArray[np.int64], width: float, leak: float
) -> bool:
    """Return whether ``power[element, cell]`` fills ``width`` cells of a run of ``raised`` zones.

    The cells that a run fills are ``(Σp)² / Σp²``. The window's sidelobes fill many too, so the run
    must also hold more than ``leak`` of all the power.
    """
    total_power = 0.0
    for e in range(len(power)):
        is_raised = False
        for zone in range(len(edges) - 1):
            is_raised |= raised[e, zone]
        for c in range(power.shape[1] if is_raised else 0):
            total_power += power[e, c]
    raised_power = strongest_run = total = squares = 0.0
    run = 0
    for zone in range(len(edges)):
        is_raised = False
        for e in range(len(power) if zone < len(edges) - 1 else 0):
            is_raised |= raised[e, zone]
        if not is_raised:
            if run >= _FEWEST_ZONES and total * total > width * squares:
                strongest_run = max(strongest_run, total)
            raised_power, total, squares, run = raised_power + total, 0.0, 0.0, 0
            continue
        run += 1
        for c in range(edges[zone], edges[zone + 1]):
            cell = 0.0
            for e in range(len(power)):
                cell += power[e, c] if raised[e, zone] else 0.0
            total, squares = total + cell, squares + cell * cell
    return strongest_run > max(_LEAST_SHARE * raised_power, leak * total_power)


@kernel
def _find_hits(
    looks: Floats,
    weight: Floats,
    edges: NDArray[np.int64],
    power: Floats,
    limit: Floats,
    width: float,
    leak: float,
    fewest: int,
) -> Marks:
    """Mark the looks whose ``power`` passes ``limit[1 or look]`` in enough zones, and spreads."""
    _, elements, zones = limit.shape
    found, raised = np.zeros(len(looks), np.bool_), np.empty((elements, zones), np.bool_)
    cells = np.empty((elements, looks.shape[2] // 2), np.float32)
    for look in range(len(looks)):
        look_limit = limit[min(look, len(limit) - 1)]
        if _most_raised(power[look], look_limit, np.float32(1)) >= fewest:
            for e in range(elements):
                for zone in range(zones):
                    raised[e, zone] = power[look, e, zone] > look_limit[e, zone]
            for e in range(elements):
                row = looks[look, e]
                for c in range(cells.shape[1]):
                    cells[e, c] = (row[2 * c] ** 2 + row[2 * c + 1] ** 2) * weight[2 * c]
            found[look] = _spreads(cells, raised, edges, width, leak)
    return found
