"""The live source that reads a SCPI instrument through its driver, and recovers from its faults.

The network analyser and the oscilloscope both use it, and share the keys of
:class:`InstrumentConfig`. After any fault the source closes the connection, so that no late reply
is taken for another, and then connects and sets the instrument up again.
"""

from __future__ import annotations

import dataclasses
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Self

from pydantic import Field, model_validator

from ...core.errors import InputError
from ...core.frames import LiveCues, RawBlock
from ...core.support.optional import require
from ...simulator import Scene
from ..base import LiveConfig, Source, SourceContext
from .dialects import Commands
from .driver import Driver, Warn
from .link import VICP_PORT, InstrumentError, Link, connect, is_visa, split_address
from .simulated.bench import Bench

# The pause before a new connection doubles at each failure, between these chosen limits. So a
# glitch costs little time, and an instrument that is starting up is not hammered.
_FIRST_RETRY_S = 0.25
_LONGEST_RETRY_S = 4.0


class InstrumentConfig(LiveConfig):
    """The keys that say how to reach a SCPI instrument, or how to simulate one."""

    address: str | None = Field(
        None,
        max_length=300,
        description="The instrument's address, as HOST:PORT or as the name of a VISA resource.",
    )
    dialect: str | dict[str, Any] | None = Field(
        None,
        description="The instrument's commands, as the name of a built-in dialect, a TOML file or "
        "a table. By default, the instrument's reply to *IDN? chooses them.",
    )
    vicp: bool | None = Field(
        None, description="Use LeCroy's VICP framing. By default, it is used on port 1861."
    )
    timeout_s: float = Field(
        10,
        gt=0,
        le=3600,
        description="How long to wait for a reply, beyond the time that a measurement takes.",
    )
    setup: Commands = Field((), description="Your own commands, which are sent at each connection.")
    simulate: str | None = Field(
        None, description="Run a simulated instrument of this dialect in place of a real one."
    )
    scene: Scene | None = Field(None, description="What the simulated instrument's radar sees.")
    seed: int = Field(0, ge=0, description="The seed of the simulated instrument's random numbers.")

    def make_warn(self, context: SourceContext) -> Warn:
        """Return the function by which a driver warns the operator, in the instrument's name."""
        return lambda kind, message: context.emit("warning", kind, f"the {self.kind}: {message}")

    @model_validator(mode="after")
    def _check_consistent(self) -> Self:
        if self.address is None and self.simulate is None:
            raise InputError('address is missing: write "HOST:PORT", or simulate = "DIALECT"')
        if any("?" in command for command in self.setup):
            raise InputError("setup takes commands, and no queries")
        if self.simulate is None and (self.scene is not None or self.seed):
            raise InputError("scene and seed go with simulate")
        if self.address is not None and (self.simulate or not is_visa(self.address)):
            split_address(self.address)
        return self


class InstrumentSource(Source):
    """Starts a measurement whenever it is read and has no frames left.

    The measurement runs on a worker thread, since a sweep can take minutes and :meth:`read` must
    return within its time-out.
    """

    def __init__(
        self,
        config: InstrumentConfig,
        driver: Driver[Any],
        bench: Bench | None,
        *,
        period_s: float = 0.0,
        ends_averages: bool = False,
    ) -> None:
        """``period_s`` is the least time from the start of one measurement to that of the next.

        With ``ends_averages``, no coherent average goes on from one block into the next.
        """
        self.simulator = bench.simulator if bench else None
        self.server = bench.server if bench else None
        """The simulated instrument, if there is one."""
        self.simulated = bench is not None
        self.address = self.server.address if self.server else config.address or ""
        """Only operators may see this, so it goes into no message, status or recording."""
        if is_visa(self.address):
            require("pyvisa", "visa", "A VISA address")
        usual_vicp = self.server.vicp if self.server else self.address.endswith(f":{VICP_PORT}")
        self._vicp = usual_vicp if config.vicp is None else config.vicp
        self.detail = f"connecting to the {driver.noun}"
        self._driver = driver
        self._timeout_s = config.timeout_s
        self._period_s = period_s
        self._cues = LiveCues(ends_average=ends_averages)
        self._worker = ThreadPoolExecutor(1, driver.noun)
        self._measurement: Future[list[RawBlock]] | None = None
        self._is_discarded = False
        """Whether the frames of the latest measurement are no longer wanted."""
        self._blocks: deque[RawBlock] = deque()
        self._link: Link | None = None
        self._is_closed = False
        self._next_sequence = 0
        self._next_start_s = 0.0
        self._retry_s = _FIRST_RETRY_S

    def read(self, timeout_s: float) -> RawBlock | None:
        if not self._blocks:
            self._blocks += self._measure(timeout_s)
        if self._is_discarded or not self._blocks:
            self._blocks.clear()
            return None
        block = self._blocks.popleft()
        block = dataclasses.replace(block, sequence=self._next_sequence, cues=self._cues)
        self._next_sequence = block.end
        return block

    def discard_acquisition(self) -> None:
        self._is_discarded = True

    def close(self) -> None:
        self._is_closed = True
        self._disconnect()
        self._worker.shutdown(wait=False)
        if self.server is not None:
            self.server.close()

    def _measure(self, timeout_s: float) -> list[RawBlock]:
        """Start a measurement if one is due, and return its blocks if it ends in ``timeout_s``."""
        if self._measurement is None:
            wait_s = timeout_s if self.resting else self._next_start_s - time.monotonic()
            time.sleep(min(max(0.0, wait_s), timeout_s))
            if wait_s >= timeout_s:
                return []
            self._next_start_s = time.monotonic() + self._period_s
            self._is_discarded = False
            self._measurement = self._worker.submit(self._connect_and_acquire)
        measurement = self._measurement
        if not wait([measurement], timeout_s).done:
            return []
        self._measurement = None
        try:
            blocks = measurement.result()
        except InstrumentError as fault:
            self._recover(fault)
            return []
        except Exception as error:
            self._disconnect()
            self.state, self.detail = "reconnecting", str(error)
            raise
        self.state, self.detail = "streaming", ""
        self._retry_s = _FIRST_RETRY_S
        self.interval_s = self._driver.duration_s
        instrument = self._driver.provenance()
        if instrument != self.instrument:
            self.instrument = instrument
        return blocks

    def _connect_and_acquire(self) -> list[RawBlock]:
        """Take one measurement, on the worker thread."""
        link, is_new = self._link, self._link is None
        if link is None:
            link = self._link = connect(self.address, self._timeout_s, self._vicp)
            if self._is_closed:  # The source was closed while this thread was connecting.
                link.close()
        try:
            if is_new:
                self._driver.set_up(link)
            return self._driver.acquire()
        except InstrumentError as fault:
            if fault.cause == "timeout":
                link.clear_device(self._driver.control_port)
            raise

    def _recover(self, fault: InstrumentError) -> None:
        """Prepare for a new connection, and raise the fault unless it repeats the last one."""
        self._disconnect()
        self._next_start_s = time.monotonic() + self._retry_s
        self._retry_s = min(2 * self._retry_s, _LONGEST_RETRY_S)
        if self.state == "streaming":
            # The spoilt measurement counts as one lost frame, so that no average spans the outage.
            self._next_sequence += 1
        previous_detail = self.detail
        self.state = "reconnecting"
        self.detail = f"the {self._driver.noun}: {fault}"
        if self.detail != previous_detail:
            raise InstrumentError(fault.cause, self.detail) from fault

    def _disconnect(self) -> None:
        link, self._link = self._link, None
        if link is not None:
            link.close()
