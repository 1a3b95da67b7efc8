import contextlib
import time
import tomllib

import pytest

from sinclair.service.core.errors import InputError
from sinclair.service.sources.instruments.dialects import AnalyserDialect
from sinclair.service.sources.instruments.simulated.analyser import IDENTITIES, SimulatedAnalyser
from sinclair.service.sources.instruments.simulated.server import ScpiError
from tests.service.recorded import CHIRP, STEPPED
from tests.service.sources.instruments.bench import (
    HORNS,
    analyser,
    assert_one_sweep_each,
    fault_of,
    reading,
    recovered,
)
from tests.test_docs import ROOT, blocks

from ..reading import take


@contextlib.contextmanager
def feed(folder):
    yield {"simulate": "pna"}, HORNS, lambda source: None


@pytest.mark.parametrize("binary", [True, False])
@pytest.mark.parametrize("model", IDENTITIES)
def test_it_sets_the_sweep_and_reads_each_trace_by_name(model, binary):
    ports = {"transmit_ports": {"h": 3, "v": 1}, "receive_ports": {"h": 2, "v": 4}}
    with (
        analyser(model) as server,
        reading(
            "analyser", STEPPED | {"input": ports}, address=server.address, binary=binary
        ) as it,
    ):
        began_ns = time.time_ns()
        taken = take(it, 3)
        assert_one_sweep_each(taken, driven=(3, 1), receiving=(2, 4))
        assert [round(b.samples[0, 0, 0, 0].real % 1 * 1024) for b in taken] == [0, 1, 2]
        assert began_ns < taken[0].time_ns[0] < taken[1].time_ns[0] < time.time_ns()
        assert ("REAL" in server.settings["FORM"]) == (binary and model != "fieldfox")
        assert it.instrument["identity"] == IDENTITIES[model]
        assert it.instrument["traces"] == ["S23", "S43", "S21", "S41"]
        assert it.instrument["settings"]["stop_hz"] == 10e9
        assert (it.events, it.simulated) == ([], False)


@pytest.mark.parametrize(
    ("mishap", "event", "named"),
    [
        ("timeout", "instrument_timeout", "time-out: no reply to *OPC?"),
        ("short_reply", "instrument_short_reply", "S11 has 16 numbers, not 32"),
        ("error", "instrument_error", '-310,"System error"'),
        ("changed_setting", "instrument_setting", "stop_hz went from 10000000000 to 11000000000"),
        ("power_cycle", "instrument_lost", "power cycle"),
    ],
)
@pytest.mark.parametrize("model", IDENTITIES)
def test_a_fault_is_named_and_costs_one_sweep(model, mishap, event, named):
    timeout_s = 1 if mishap == "timeout" else 30
    with (
        analyser(model) as server,
        reading("analyser", HORNS, address=server.address, timeout_s=timeout_s) as source,
    ):
        before = recovered(source)
        server.power_cycle(0.1) if mishap == "power_cycle" else server.inject_fault(mishap)
        fault = fault_of(source)
        assert (fault.event, named in str(fault)) == (event, True), fault
        after = recovered(source)
        assert_one_sweep_each([before, after])
        assert (after.sequence, source.state) == (before.end + 1, "streaming")
        cycled = [kind for _, kind, _ in source.events] == ["instrument_power_cycle"]
        assert cycled == (mishap == "power_cycle")


@pytest.mark.parametrize(
    ("model", "header", "value", "named"),
    [
        ("pna", "SENS:AVER", "1", "SENS1:AVER went from 0 to 1"),
        ("pna", "FORM:BORD", "NORM", "FORM:BORD went from SWAP to NORM"),
        ("pna", "SENS:CORR:STAT", "1", "correction went from 0 to 1"),
        ("rohde_schwarz", "SENS:SWE:TYPE", "LOG", "went from LIN to LOG"),
        ("rohde_schwarz", "SENS:BWID", "10", "if_bandwidth_hz went from 10000 to 10"),
        ("copper_mountain", "SENS:SWE:POIN", "15", "points went from 16 to 15"),
        ("copper_mountain", "2", "S12", "went from S21 to S12"),
        ("pna", "Sinclair_S21", "S12", "CALC1:PAR:CAT:EXT"),
    ],
)
def test_what_is_changed_at_the_front_panel_is_put_back(model, header, value, named):
    with analyser(model) as server, reading("analyser", HORNS, address=server.address) as source:
        recovered(source)
        table = server.traces if header in server.traces else server.settings
        before, table[header] = table[header], value
        assert named in str(fault_of(source))
        assert_one_sweep_each([recovered(source)])
        assert (server.traces | server.settings)[header] == before


def test_no_frame_is_made_from_two_sweeps():
    class Shared(SimulatedAnalyser):
        interrupt = True

        def _trace(self):
            if self.interrupt and self.traces[self._selected] == "S12":
                self.interrupt = False
                self._acquire()  # another client's sweep
            return super()._trace()

    with analyser(kind=Shared) as server, reading("analyser", HORNS, address=server.address) as it:
        assert "swept again" in str(fault_of(it))
        assert_one_sweep_each([recovered(it)])


def powers(server):
    return [float(line.split()[1]) for line in server.heard if line.startswith("SOUR:POW ")]


@pytest.mark.parametrize(("found", "sent", "ends"), [("-20", [-20], "-20"), ("5", [], "0")])
def test_power_is_never_raised_unasked(found, sent, ends):
    with analyser() as server, reading("analyser", HORNS, address=server.address) as source:
        server.settings["SOUR:POW"] = found
        recovered(source)
        server.power_cycle(0)  # it comes back at 0 dBm
        recovered(source)
        assert (powers(server), server.settings["SOUR:POW"]) == (sent, ends)
        server.settings["OUTP"] = "0"
        assert "OUTP" in str(fault_of(source))
        assert not [line for line in server.heard if line.startswith(("OUTP ", "*RST", "SYST:PR"))]


def test_the_configured_power_is_set_first_and_read_back():
    keys = {"power_dbm": 7, "if_bandwidth_hz": 100}
    with analyser() as server, reading("analyser", HORNS, address=server.address, **keys) as source:
        recovered(source)
        assert (server.settings["SOUR:POW"], server.settings["SENS:BWID"]) == ("7", "100")
    with (
        analyser() as server,
        reading("analyser", HORNS, address=server.address, power_dbm=30) as it,
    ):
        assert "power_dbm is 0 after 30 was asked for, with the error -222" in str(fault_of(it))


def test_one_that_ignores_the_format_and_is_silent_to_some_queries():
    class Terse(SimulatedAnalyser):
        def _execute(self, header, argument):
            if header == "OUTP?":
                raise ScpiError('-113,"Undefined header"')
            return None if header.startswith("FORM") else super()._execute(header, argument)

    with (
        analyser("copper_mountain", Terse) as server,
        reading("analyser", HORNS, address=server.address) as source,
    ):
        assert_one_sweep_each(take(source, 3))
        assert list(server.heard).count("OUTP?") == 1


def test_a_dialect_of_the_users_own(tmp_path):
    (tmp_path / "mine.toml").write_text('like = "rohde_schwarz"\ntrigger = ["INITIATE"]\n')
    with analyser("rohde_schwarz") as server:
        server.identity = "Acme,Sweeper,1,1"
        with reading("analyser", HORNS, address=server.address) as source:
            assert "no analyser's dialect fits 'Acme" in str(fault_of(source))
        with reading(
            "analyser", HORNS, tmp_path, address=server.address, dialect="mine.toml"
        ) as it:
            assert_one_sweep_each(take(it, 2))
        assert "INITIATE" in server.heard


def test_through_pyvisa(monkeypatch):
    monkeypatch.setenv("PYVISA_LIBRARY", "@py")
    with analyser() as server:
        address = f"TCPIP::{server.address.replace(':', '::')}::SOCKET"
        with reading("analyser", HORNS, address=address) as source:
            assert_one_sweep_each(take(source, 2))


def test_a_sweep_begun_before_a_capture_is_dropped():
    with analyser() as server, reading("analyser", HORNS, address=server.address) as source:
        recovered(source)
        with server.lock:
            assert source.read(0.01) is None
            source.discard_acquisition()
        block = recovered(source)
        assert (block.sequence, round(block.samples[0, 0, 0, 0].real % 1 * 1024)) == (1, 2)


@pytest.mark.parametrize(
    ("radar", "keys", "cause"),
    [
        (HORNS, {}, "address is missing"),
        (HORNS, {"address": "analyser"}, "is not HOST:PORT"),
        (HORNS, {"simulate": "acme"}, "choose from pna"),
        (HORNS, {"simulate": "pna", "dialect": "acme"}, "no dialect is called 'acme'"),
        (HORNS, {"simulate": "pna", "dialect": {"like": "pna", "data": "{x}"}}, "not x"),
        (HORNS, {"simulate": "pna", "dialect": {"like": "pna", "triger": []}}, "mean trigger"),
        (HORNS, {"simulate": "pna", "setup": ["A\nB"]}, "setup.0"),
        (STEPPED, {"simulate": "pna"}, "transmit_ports"),
        (CHIRP, {"simulate": "pna"}, 'kind = "stepped"'),
    ],
)
def test_a_wrong_configuration_is_refused(radar, keys, cause):
    with pytest.raises(InputError, match=cause), reading("analyser", radar, **keys):
        pass


def test_the_manuals_dialect_loads():
    tables = map(tomllib.loads, blocks(ROOT / "docs/instruments.md", "toml"))
    dialect = AnalyserDialect.from_table(
        next(table for table in tables if "like" in table), "the manual"
    )
    assert (dialect.trigger, dialect.done) == (("INIT1:IMM",), "*OPC?")
