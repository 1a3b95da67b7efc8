import contextlib
import dataclasses
import itertools

import lecroyscope
import numpy as np
import pytest

from sinclair.service.core.errors import InputError
from sinclair.service.io.frame_plan import FramePlan
from sinclair.service.io.framing.records import cut_record
from sinclair.service.io.readers.lecroy_trc import parse_trc
from sinclair.service.simulator import PRESETS
from sinclair.service.sources.instruments.oscilloscope import _trigger_times_s
from sinclair.service.sources.instruments.simulated.oscilloscope import (
    IDENTITIES,
    SimulatedOscilloscope,
)
from tests.service.recorded import CHIRP, STEPPED, describe
from tests.service.sources.instruments.bench import fault_of, reading, recovered

from ..reading import take

STEP_V = 1 / 256


@contextlib.contextmanager
def feed(folder):
    yield {"simulate": "lecroy", "segments": 2}, PRESETS["chirp35"].description.to_table(), id


def volts(burst, channel, segments, samples):
    """Whole steps of the coarsest scale, so that every scale holds them exactly."""
    steps = np.random.default_rng([burst, channel]).integers(-10, 10, (segments, samples))
    steps[:, ::32] = burst
    return 4 * STEP_V * steps


def scope(model, samples=128, kind=SimulatedOscilloscope):
    bursts = itertools.count()

    def burst(segments):
        number = next(bursts)
        signals = {channel: volts(number, channel, segments, samples) for channel in range(1, 5)}
        return signals, np.arange(segments) * 2e-6

    server = kind(model, burst, 1e9, samples)
    server.scales |= {2: (2 * STEP_V, 8 * STEP_V), 4: (4 * STEP_V, -4 * STEP_V)}
    return contextlib.closing(server)


def reading_scope(server, radar=CHIRP, **keys):
    keys = {"address": server.address, "vicp": server.vicp, "segments": 4, **keys}
    return reading("oscilloscope", radar, **keys)


def assert_one_burst(block, inputs=(1, 2, 3), samples=128, skip=0):
    burst = round(block.samples[0, 0, 0, 0] / (4 * STEP_V))
    taken = [volts(burst, c, 4, samples)[:, skip : skip + 128].reshape(4, 2, 64) for c in inputs]
    np.testing.assert_allclose(block.samples, np.stack(taken, axis=2), atol=1e-6)


@pytest.mark.parametrize("model", IDENTITIES)
def test_bursts_come_in_volts_with_their_triggers_times_and_the_dead_time_between(model):
    radar = CHIRP | {"input": {"channels": ["C4", 2, "CH1"], "skip_samples": 32}}
    with scope(model, 200) as server, reading_scope(server, radar) as source:
        first, second = take(source, 8)
        gain = source.instrument["settings"]["channel_4_volts_per_code"]
        assert gain == (
            pytest.approx(4 * STEP_V / 206, 1e-11) if model == "keysight" else 4 * STEP_V / 256
        )
    for block in (first, second):
        assert_one_burst(block, (4, 2, 1), 200, 32)
        assert np.diff(block.time_ns).tolist() == [2000] * 3
        assert block.flags is None or not block.flags.any()
    assert second.time_ns[0] - first.time_ns[-1] > 20_000
    assert (second.sequence, second.cues.ends_average, source.events) == (4, True, [])


@pytest.mark.parametrize(
    ("mishap", "event", "named"),
    [
        ("timeout", "instrument_timeout", "4 triggers did not come"),
        ("short_reply", "instrument_short_reply", "a short reply: channel 1"),
        ("error", "instrument_error", "error queue"),
        ("changed_setting", "instrument_setting", "segments went from 4 to 5"),
        ("power_cycle", "instrument_lost", "power cycle"),
        ("scale", "instrument_setting", "channel_3_volts_per_code"),
        ("rate", "instrument_setting", "sample rate is 500000000 Hz"),
    ],
)
@pytest.mark.parametrize("model", IDENTITIES)
def test_a_fault_is_named_and_costs_one_burst(model, mishap, event, named):
    timeout_s = 1 if mishap == "timeout" else 30
    with scope(model) as server, reading_scope(server, timeout_s=timeout_s) as source:
        before = recovered(source)
        {
            "scale": lambda: server.scales.update({3: (2 * STEP_V, 0)}),
            "rate": lambda: setattr(server, "rate_hz", 5e8),
            "power_cycle": lambda: server.power_cycle(0.1),
        }.get(mishap, lambda: server.inject_fault(mishap))()
        fault = fault_of(source)
        assert (fault.event, named in str(fault)) == (event, True), fault
        assert_one_burst(after := recovered(source))
        assert after.sequence > before.end


@pytest.mark.parametrize("model", IDENTITIES)
def test_no_frame_is_made_from_two_bursts(model):
    class Shared(SimulatedOscilloscope):
        interrupt = True

        def _codes(self, channel, wide, little):
            codes = super()._codes(channel, wide, little)
            if self.interrupt and channel == 1:
                self.interrupt = False
                self._acquire()  # someone has pressed Single
            return codes

    with scope(model, kind=Shared) as server, reading_scope(server) as source:
        assert "triggered again" in str(fault_of(source))
        assert_one_burst(recovered(source))


def test_clipping_is_flagged_and_a_segment_may_hold_several_frames():
    with scope("keysight", 256) as server, reading_scope(server) as source:
        server.scales[3] = STEP_V / 16, 0
        blocks = take(source, 8)
    assert [(b.sequence, len(b)) for b in blocks] == [(0, 2), (2, 2), (4, 2), (6, 2)]
    assert (blocks[1].time_ns - blocks[0].time_ns[0]).tolist() == [2000, 2128]
    assert all(block.flags.tolist() == [1, 1] for block in blocks)


def test_a_segment_of_one_pulse_is_refused():
    with scope("tektronix", 64) as server, reading_scope(server) as source:
        assert "must hold a whole frame of 128" in str(fault_of(source))


def test_real_lecroy_traces_as_replies(real_data):
    class Replaying(SimulatedOscilloscope):
        reply = (real_data / "instruments/header.trc").read_bytes()

        def _trace(self, channel):
            return self.reply[self.reply.index(b"WAVEDESC") :]

    sequence = (real_data / "instruments/pulse_sequence.trc").read_bytes()
    _, (times_s, _), _ = lecroyscope.reading.read(sequence)
    radar = CHIRP | {"samples_per_pulse": 500, "transmit": ["h"], "channels": ["h", "ref"]}
    with scope("lecroy", kind=Replaying) as server, reading_scope(server, radar, segments=20) as it:
        assert fault_of(it).event == "instrument_short_reply"
        server.reply = (real_data / "instruments/pulse.trc").read_bytes()
        assert "segments went from 20 to 1" in str(fault_of(it))
        server.reply = sequence
        block = recovered(it)
    expected = lecroyscope.Trace(sequence).voltage[:, :500]
    np.testing.assert_allclose(block.samples[:, 0, 0], expected, atol=1e-6)
    np.testing.assert_allclose(block.time_ns - block.time_ns[0], times_s * 1e9, atol=1)


def test_a_real_sequences_pulses_agree_better_once_its_trigger_jitter_is_out(real_data):
    record = parse_trc((real_data / "instruments/pulse_sequence.trc").read_bytes(), "pulses")
    radar = {"kind": "fmcw", "sample_rate_hz": record.sample_rate_hz, "samples_per_sweep": 502}
    radar |= {"carrier_hz": 9e9, "excursion_hz": 1e9, "channels": ["hh"]}

    def spread_of_edges(record):
        """In samples, of the time at which each pulse first reaches half of its height."""
        pulses = cut_record(record, FramePlan.of(describe(radar))).read(0, 20).samples[:, 0]
        pulses = pulses / pulses.max(axis=1, keepdims=True)
        after = (pulses > 0.5).argmax(axis=1)
        low, high = (pulses[np.arange(len(pulses)), at] for at in (after - 1, after))
        return np.std(after - (high - 0.5) / (high - low))

    as_sampled = spread_of_edges(dataclasses.replace(record, segment_origin_s=None))
    assert as_sampled == pytest.approx(12**-0.5, abs=0.05)  # The jitter is uniform over a sample.
    assert spread_of_edges(record) < 0.55 * as_sampled


def test_times_of_day_in_both_of_tektronixs_forms():
    older = '"02 Mar 2000 23:59:59.999 999 000 000","03 Mar 2000 00:00:00.000 001 000 500"'
    newer = '"1: 20.10.2026.12:10:19.020000000000","2: 20.10.2026.12:10:19.023000000000"'
    np.testing.assert_allclose(_trigger_times_s(older), [0, 2.0005e-6], atol=1e-13)
    np.testing.assert_allclose(_trigger_times_s(newer), [0, 3e-3], atol=1e-13)


@pytest.mark.parametrize(
    ("radar", "cause"),
    [
        (STEPPED, "no samples for an oscilloscope"),
        (CHIRP | {"continuous": {"first": "h"}}, "trigger starts each frame"),
        (CHIRP | {"input": {"channels": ["h", "v", "ref"]}}, "different inputs, by number"),
        (CHIRP | {"input": {"channels": [1, 2]}}, "this radar needs 3"),
        (CHIRP, "sinclair simulate chirp35"),
    ],
)
def test_a_wrong_configuration_is_refused(radar, cause):
    with pytest.raises(InputError, match=cause), reading("oscilloscope", radar, simulate="lecroy"):
        pass
