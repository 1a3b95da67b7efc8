"""A radar in GNU Radio, for the Python that GNU Radio was built with.

Each line of standard input is one run, as JSON. It prints the sink's address, starts at the next
line, and stops at the one after.
"""

import json
import sys

import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq

RATE_HZ, LENGTH, START_S = 2e6, 256, 1_800_000_000


def tag(offset, key, value):
    return gr.tag_utils.python_to_tag((offset, pmt.intern(key), value, pmt.intern("usrp")))


def clock(offset, sample):
    """The tags that a USRP puts on the first sample, and on the first after an overflow."""
    seconds, rest = divmod(sample, int(RATE_HZ))
    time = pmt.make_tuple(pmt.from_uint64(START_S + seconds), pmt.from_double(rest / RATE_HZ))
    values = {"rx_time": time, "rx_rate": pmt.from_double(RATE_HZ), "rx_freq": pmt.from_double(5e9)}
    return [tag(offset, key, value) for key, value in values.items()]


def run(frames, overflows=(), vectors=False, burst=0):
    """The echo in h tells the pulse: 1 + its number from the start, in thousandths."""
    time = np.arange(LENGTH // 2)
    pulse = np.pad(np.exp(0.9j * np.pi * (time - 64) ** 2 / 128), (16, LENGTH // 2 - 16))
    gains = np.arange(1, 2 * frames + 1)[:, None] / 1000
    echo = (gains * np.roll(pulse, 20)).ravel()
    channels = [echo, 1j * echo, np.tile(pulse, 2 * frames)]
    kept, tags = np.ones(len(echo), bool), clock(0, 0)
    for start, count in overflows:
        kept[start : start + count] = False
        tags += clock(int(kept[:start].sum()), start + count)
    for number in range(1, frames // burst if burst else 0):
        tags += clock(2 * LENGTH * burst * number, 100_001 * number)
    tags.append(tag(5, "note", pmt.to_pmt({"a": [1, 2.5], "b": np.arange(3, dtype="f4")})))
    graph, width = gr.top_block(), 3 if vectors else 1
    merge = blocks.streams_to_vector(8, 3) if vectors else blocks.interleave(8, 1)
    for port, channel in enumerate(channels):
        graph.connect(blocks.vector_source_c(channel[kept].tolist(), False, 1, tags), (merge, port))
    sink = zeromq.push_sink(8, width, "tcp://127.0.0.1:*", 100, True, -1)
    graph.connect(merge, sink)
    print(sink.last_endpoint().strip("\0"), flush=True)
    sys.stdin.readline()
    graph.start(1000)
    sys.stdin.readline()
    graph.stop()
    graph.wait()


if __name__ == "__main__":
    while line := sys.stdin.readline():
        run(**json.loads(line))
