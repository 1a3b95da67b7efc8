"""What the makers' instruments do unasked, and that the drivers give right numbers all the same.

Each test first takes the remedy out of the dialect, to show that the simulated instrument has the
habit.
"""

import contextlib
import time
import types

import numpy as np
import pytest
import skrf
from scipy.constants import speed_of_light
from skrf.vi.vna.keysight import FieldFox

from sinclair.service.sources.instruments.dialects import AnalyserDialect
from sinclair.service.sources.instruments.link import InstrumentError
from sinclair.service.sources.instruments.simulated.analyser import SimulatedAnalyser
from sinclair.service.sources.instruments.simulated.oscilloscope import (
    IDENTITIES,
    SimulatedOscilloscope,
)
from sinclair.service.sources.sound import _find_card
from tests.service.recorded import CHIRP
from tests.service.running import until

from ..reading import take
from .bench import HORNS, analyser, assert_one_sweep_each, fault_of, reading, recovered
from .test_oscilloscope import assert_one_burst, reading_scope, scope
from .test_other_clients import visa

WIDE = HORNS | {"band_hz": [8.5e9, 10.5e9], "steps": 401}
GATE = "CALC:FILT:TIME:STAT"


def echo(frequency_hz, range_m=23):
    return np.exp(-4j * np.pi * frequency_hz * range_m / speed_of_light)


def far_echo(model):
    names = "S11", "S21", "S12", "S22"
    return contextlib.closing(SimulatedAnalyser(model, lambda hz: dict.fromkeys(names, echo(hz))))


def levels_db(server, **keys):
    with reading("analyser", WIDE, address=server.address, **keys) as source:
        frame = recovered(source).samples[0]
    matched = frame * echo(np.linspace(8.5e9, 10.5e9, 401)).conj()
    return 20 * np.log10(np.abs(matched.mean(-1))).ravel()


def test_a_pna_steps_its_source_so_that_far_echoes_keep_their_level():
    with far_echo("pna") as server:
        ramped = levels_db(server, dialect={"like": "pna", "fixed": {}})
        np.testing.assert_allclose(ramped, -7, atol=0.3)
        server.heard.clear()
        np.testing.assert_allclose(levels_db(server), 0, atol=1e-4)
        heard = list(server.heard)
        assert heard.index("SENS1:SWE:GEN STEP") < heard.index("SENS1:SWE:TIME?")


@pytest.mark.parametrize("model", ["copper_mountain", "ena", "fieldfox"])
def test_a_gate_that_was_left_on_one_trace_changes_nothing(model):
    with far_echo(model) as server:
        server.processing.add(("1", GATE))
        naive = {"like": model, "data": "CALC1:DATA:SDAT?", "trace_processing": []}
        assert (levels_db(server, dialect=naive) < -20).tolist() == [True, False, False, False]
        np.testing.assert_allclose(levels_db(server), 0, atol=1e-4)


@pytest.mark.parametrize(("model", "trace"), [("pna", "Sinclair_S21"), ("ena", "2")])
def test_a_gate_that_is_switched_on_later_costs_one_sweep(model, trace):
    with analyser(model) as server, reading("analyser", HORNS, address=server.address) as source:
        recovered(source)
        server.processing.add((trace, GATE))
        assert "FILT:TIME:STAT of S21 went from 0 to 1" in str(fault_of(source))
        assert_one_sweep_each([recovered(source)])


def test_a_pna_is_set_up_again_though_its_selected_trace_is_deleted():
    keys = {"setup": ["SENS1:CORR:STAT 1"]}
    with analyser() as server, reading("analyser", HORNS, address=server.address, **keys) as source:
        recovered(source)
        server.inject_fault("error")
        fault_of(source)
        assert_one_sweep_each(take(source, 1))
        assert source.instrument["settings"]["correction"] == 1


def test_a_slow_sweep_gets_its_time_though_the_analyser_states_none():
    def slow(frequency_hz):
        time.sleep(2 * len(frequency_hz) / 20)  # two ports, at an IF bandwidth of 20 Hz
        return {}

    keys = {"if_bandwidth_hz": 20, "timeout_s": 1}
    with (
        contextlib.closing(SimulatedAnalyser("copper_mountain", slow)) as server,
        reading("analyser", HORNS, address=server.address, **keys) as source,
    ):
        assert len(take(source, 1)) == 1


def test_a_fieldfox_takes_its_settings_and_gives_no_running_mean():
    def sweep_numbers(**keys):
        with reading("analyser", HORNS, address=server.address, **keys) as source:
            return [block.samples[0, 0, 0, 0].real % 1 * 1024 for block in take(source, 3)]

    with analyser("fieldfox") as server:
        server.settings["SENS:AVER:COUN"] = "16"
        assert sweep_numbers(dialect={"like": "fieldfox", "fixed": {}}) == [0, 0.5, 1]
        assert np.diff(sweep_numbers(power_dbm=-15, if_bandwidth_hz=1e3)).tolist() == [1, 1]
        assert (server.settings["SOUR:POW"], server.settings["SENS:BWID"]) == ("-15", "1000")


def test_scikit_rf_sets_the_sweep_of_the_simulated_fieldfox():
    with analyser("fieldfox") as server:
        client = FieldFox(visa(server.address))
        with client._resource:
            client._resource.timeout = 30_000
            client.frequency = skrf.Frequency(2, 3, 11, "GHz")
            client.define_measurement(1, "S21")
            assert (client.npoints, client.get_measurement_parameter(1)) == (11, "S21")


@pytest.mark.parametrize(
    ("model", "name"),
    [("N9918A", "fieldfox"), ("E5061B", "ena"), ("E5063A", "ena"), ("E5080B", "pna")],
)
def test_keysights_analysers_are_told_apart(model, name):
    found = AnalyserDialect.recognise(f"Keysight Technologies,{model},MY00000000,A.11.55")
    assert found == AnalyserDialect.built_in()[name]


NO_REMEDY = {
    "lecroy": {"like": "lecroy", "trigger": ["ARM"]},
    "keysight": {"like": "keysight", "attempt": [":WAV:UNS OFF"], "never": []},
    "tektronix": {"like": "tektronix", "fixed": {}},
}


@pytest.mark.parametrize("model", NO_REMEDY)
def test_an_oscilloscope_left_to_itself_makes_up_triggers(model):
    with scope(model) as server:
        server.has_triggers = False
        with reading_scope(server, dialect=NO_REMEDY[model], timeout_s=0.3) as source:
            assert len(recovered(source)) == 4


@pytest.mark.parametrize("model", IDENTITIES)
def test_no_frame_comes_without_a_trigger_and_the_wait_is_cleared(model):
    with scope(model) as server, reading_scope(server, timeout_s=0.5) as source:
        server.has_triggers = False

        def armed_thrice():
            with contextlib.suppress(InstrumentError):
                assert source.read(0.05) is None
            return sum(line in ("ARM", ":DIG", "ACQ:STATE ON") for line in list(server.heard)) >= 3

        until(armed_thrice)
        assert ("DCL" in list(server.heard)) == (model != "tektronix")  # It has no control port.
        assert "4 triggers did not come" in source.detail
        server.has_triggers = True
        assert_one_burst(recovered(source))


def test_a_lecroys_power_cycle_is_seen_through_its_headers():
    with scope("lecroy") as server, reading_scope(server) as source:
        recovered(source)
        server.power_cycle(0)
        recovered(source)
        assert [kind for _, kind, _ in source.events] == ["instrument_power_cycle"]


@pytest.mark.parametrize("model", IDENTITIES)
def test_clipping_is_flagged_at_either_edge_and_not_within(model):
    def burst(segments):
        volts = np.zeros((segments, 128))
        volts[:, 10] = 0.25 + np.array([9, -9, 0.47, -0.47])
        return {2: volts}, 1e-3 * np.arange(segments)

    with contextlib.closing(SimulatedOscilloscope(model, burst, 1e9, 128)) as server:
        server.scales[2] = 1 / 256, 0.25
        with reading_scope(server) as source:
            assert recovered(source).flags.tolist() == [1, 1, 0, 0]


def test_an_infiniivision_sends_every_point():
    radar = CHIRP | {"samples_per_pulse": 2000}
    with scope("infiniivision", 4000) as server:
        with reading_scope(server, radar, dialect=NO_REMEDY["keysight"] | {"rate": []}) as source:
            assert "sample rate is 250000000 Hz" in str(fault_of(source))
        with reading_scope(server, radar) as source:
            assert take(source, 4)[0].samples.shape == (4, 2, 3, 2000)


@pytest.mark.parametrize("model", IDENTITIES)
def test_the_jitter_of_the_sample_clock_is_taken_out_without_a_reference(model):
    random = np.random.default_rng(1)

    def beat(time_s):
        return 0.4 * np.cos(2 * np.pi * 0.21e9 * time_s + 1)

    def burst(segments):
        server.origins_s = (random.random(segments) - 20) * 1e-9
        volts = beat(server.origins_s[:, None] + np.arange(128) * 1e-9)
        return {1: volts}, 1e-3 * np.arange(segments)

    radar = {"kind": "fmcw", "sample_rate_hz": 1e9, "samples_per_sweep": 128}
    radar |= {"carrier_hz": 9e9, "excursion_hz": 1e9, "channels": ["hh"]}
    server = SimulatedOscilloscope(model, burst, 1e9, 128)
    with contextlib.closing(server), reading_scope(server, radar, segments=8) as source:
        frames = np.concatenate([block.samples for block in take(source, 24)])
    error = frames[:, 0] - beat((np.arange(128) - 20) * 1e-9)
    assert np.abs(error[:, 8:-8]).max() < 0.006  # The jitter alone would give up to 0.5.


def test_a_sound_card_that_windows_lists_under_several_host_apis_is_found():
    apis = ["MME", "Windows DirectSound", "Windows WASAPI"]
    names = ["Line (USB Audio CODEC)", "Microphone (Realtek Audio)"]
    cards = [
        {"name": name, "hostapi": api, "max_input_channels": 2}
        for api in range(3)
        for name in names
    ]

    def query_devices(device=None, kind=None):
        if kind is not None:
            raise ValueError("Multiple input devices found")
        return cards

    windows = types.SimpleNamespace(
        query_devices=query_devices, query_hostapis=lambda index: {"name": apis[index]}
    )
    assert _find_card(windows, "usb audio") is cards[4]
    with pytest.raises(InstrumentError, match="Multiple"):
        _find_card(windows, "audio")
