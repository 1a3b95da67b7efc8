"""What the analyser and the oscilloscope share as sources: their keys, and their recovery."""

from __future__ import annotations

import dataclasses
import time
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Self

from pydantic import Field, model_validator

from ...core.errors import InputError
from ...core.frames import LiveCues, RawBlock
from ...core.support.optional import require
from ...simulator import Scene
from ..base import LiveConfig, Source, SourceContext
from .dialects import Commands
from .driver import Driver
from .link import VICP_PORT, InstrumentError, Link, connect, is_visa, split_address
from .simulated.bench import Bench

_FIRST_PAUSE_S, _LONGEST_PAUSE_S = 0.25, 4.0


class InstrumentConfig(LiveConfig):
    address: str | None = Field(None, max_length=300, description="HOST:PORT, or VISA's name.")
    dialect: str | dict[str, Any] | None = Field(
        None, description="A name, a TOML file or a table. Default: told from *IDN?."
    )
    vicp: bool | None = Field(None, description="LeCroy's framing. Default: on its port, 1861.")
    timeout_s: float = Field(10, gt=0, le=3600, description="Beyond what a measurement takes.")
    setup: Commands = Field((), description="Your own commands, sent at each connection.")
    simulate: str | None = Field(None, description="Run a simulated one of this dialect.")
    scene: Scene | None = Field(None, description="What the simulated one sees.")
    seed: int = Field(0, ge=0)

    def warner(self, place: SourceContext) -> Callable[[str, str], object]:
        return lambda kind, told: place.emit("warning", kind, f"the {self.kind}: {told}")

    @model_validator(mode="after")
    def _placed(self) -> Self:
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
    """It measures only when it is read, on a thread of its own, since a sweep can take minutes."""

    def __init__(
        self, config: InstrumentConfig, driver: Driver[Any], bench: Bench | None, period_s: float
    ) -> None:
        self.simulator = bench[0] if bench else None
        self.server = bench[1] if bench else None
        self.simulated = bench is not None
        self._address = self.server.address if self.server else config.address or ""
        if is_visa(self._address):
            require("pyvisa", "visa", "A VISA address")
        self._vicp = config.vicp
        if self._vicp is None:
            self._vicp = (
                self.server.vicp if self.server else self._address.endswith(f":{VICP_PORT}")
            )
        self.detail = f"connecting to {self._address}"
        self._driver, self._timeout_s, self._period_s = driver, config.timeout_s, period_s
        self._worker = ThreadPoolExecutor(1, driver.noun)
        self._job: Future[list[RawBlock]] | None = None
        self._blocks: deque[RawBlock] = deque()
        self._link: Link | None = None
        self._closed = self._stale = False
        self._next = 0
        self.cues = LiveCues()
        """What every block from this instrument carries."""
        self._due_s, self._pause_s = 0.0, _FIRST_PAUSE_S

    def read(self, timeout_s: float) -> RawBlock | None:
        if not self._blocks:
            self._blocks += self._measure(timeout_s)
        if self._stale or not self._blocks:
            self._blocks.clear()
            return None
        block = self._blocks.popleft()
        sequence, self._next = self._next, self._next + len(block)
        return dataclasses.replace(block, sequence=sequence, cues=self.cues)

    def discard_acquisition(self) -> None:
        self._stale = True

    def close(self) -> None:
        self._closed = True
        self._hang_up()
        self._worker.shutdown(wait=False)
        if self.server is not None:
            self.server.close()

    def _measure(self, timeout_s: float) -> list[RawBlock]:
        if self._job is None:
            early_s = timeout_s if self.resting else self._due_s - time.monotonic()
            time.sleep(min(max(0.0, early_s), timeout_s))
            if early_s >= timeout_s:
                return []
            self._due_s, self._stale = time.monotonic() + self._period_s, False
            self._job = self._worker.submit(self._acquire)
        if not wait([job := self._job], timeout_s).done:
            return []
        self._job = None
        try:
            blocks = job.result()
        except InstrumentError as fault:
            self._recover(fault)
            return []
        except Exception as error:
            self._hang_up()
            self.state, self.detail = "reconnecting", str(error)
            raise
        self.state, self.detail, self._pause_s = "streaming", "", _FIRST_PAUSE_S
        self.interval_s = self._driver.duration_s
        if (facts := {"address": self._address, **self._driver.facts()}) != self.instrument:
            self.instrument = facts
        return blocks

    def _acquire(self) -> list[RawBlock]:
        if self._link is None:
            link = self._link = connect(self._address, self._timeout_s, bool(self._vicp))
            if self._closed:
                link.close()
            self._driver.begin(link)
        return self._driver.acquire()

    def _recover(self, fault: InstrumentError) -> None:
        """A new connection, so that no late reply is taken for another. Each cause is told once."""
        self._hang_up()
        self._due_s = time.monotonic() + self._pause_s
        self._pause_s = min(2 * self._pause_s, _LONGEST_PAUSE_S)
        # The spoilt sweep counts as lost, so no average spans the outage.
        self._next += self.state == "streaming"
        before, self.state = self.detail, "reconnecting"
        self.detail = f"the {self._driver.noun} at {self._address}: {fault}"
        if self.detail != before:
            raise InstrumentError(fault.cause, self.detail) from fault

    def _hang_up(self) -> None:
        link, self._link = self._link, None
        if link is not None:
            link.close()
