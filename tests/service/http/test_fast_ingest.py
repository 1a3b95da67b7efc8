"""The direct reader must give the application what the websockets library alone would."""

import asyncio
import importlib.metadata
import itertools
import sys
from unittest import mock

import numpy as np
import pytest
import uvicorn
from uvicorn.server import ServerState
from websockets.client import ClientProtocol
from websockets.frames import Frame, Opcode
from websockets.uri import parse_uri

from sinclair.service.http import fast_ingest
from sinclair.service.http.server import websocket_protocol

from .. import rig
from ..running import ForkedService, until

LIMIT = 300_000


def frame(opcode, data, fin=True, mask=True):
    return Frame(opcode, data, fin).serialize(mask=mask)


async def serve(path, pieces, early=b""):
    """What the application receives, what the peer is sent, and who read the socket."""
    received, closed = [], asyncio.Event()

    async def app(scope, receive, send):
        await receive()
        await send({"type": "websocket.accept"})
        while "code" not in (event := await receive()):
            received.append(event.get("text") or bytes(event["bytes"]))
        received.append(event["code"])

    transport = mock.Mock(close=closed.set, is_closing=closed.is_set, get_extra_info=lambda _: None)
    protocol = fast_ingest.FastIngestProtocol(
        uvicorn.Config(app, ws_max_size=LIMIT, log_config=None), ServerState(), {}
    )
    protocol.connection_made(transport)
    protocol.data_received(ClientProtocol(parse_uri(f"ws://radar{path}")).connect().serialize())
    if early:
        protocol.data_received(early)
    await asyncio.sleep(0)
    reader = transport.set_protocol.call_args.args[0] if transport.set_protocol.called else protocol
    transport.write.reset_mock()
    for piece in pieces:
        while piece and not closed.is_set():
            if reader is protocol:
                protocol.data_received(piece)
                break
            room = reader.get_buffer(-1)[: len(piece)]
            room[:], piece = piece[: len(room)], piece[len(room) :]
            reader.buffer_updated(len(room))
    reader.connection_lost(None)
    await asyncio.gather(*protocol.tasks)
    return received, b"".join(call.args[0] for call in transport.write.call_args_list), type(reader)


def both(pieces):
    *ours, reader = asyncio.run(serve("/ingest", pieces))
    *theirs, library = asyncio.run(serve("/stream", pieces))
    assert (reader, library) == (fast_ingest.DirectFrameReader, fast_ingest.FastIngestProtocol)
    assert ours == theirs
    return ours[0]


@pytest.mark.parametrize("seed", range(20))
def test_any_mixture_of_frames_cut_anywhere(seed):
    rng, frames, messages = np.random.default_rng(seed), [], []
    for _ in range(12):
        data = rng.bytes(rng.choice([0, 1, 125, 126, 65535, 65536, LIMIT, rng.integers(LIMIT)]))
        kind, half = rng.integers(4), len(data) // 2
        if kind == 0:
            frames += [frame(Opcode.BINARY, data[:half], False), frame(Opcode.PING, b"here?")]
            frames += [frame(Opcode.CONT, data[half:])]
        elif kind == 1:
            frames += [frame(Opcode.TEXT, b"words"), frame(Opcode.BINARY, data)]
            messages.append("words")
        else:
            frames += [frame(Opcode.BINARY, data)]
        messages.append(data)
    frames.append(frame(Opcode.CLOSE, (1000).to_bytes(2)))
    whole, starts = b"".join(frames), np.cumsum([0, *map(len, frames[:-1])])
    in_headers = rng.choice(starts, 20) + rng.integers(0, 15, 20)
    cuts = np.unique([0, *in_headers, *rng.integers(0, len(whole), 10), len(whole)])
    assert both([whole[a:b] for a, b in itertools.pairwise(cuts)]) == [*messages, 1000]


@pytest.mark.parametrize(
    "wrong, code",
    [
        (frame(Opcode.BINARY, bytes(LIMIT + 1)), 1009),
        (b"\x82\xff" + b"\xff" * 8 + b"mask", 1009),
        (frame(Opcode.BINARY, b"bare", mask=False), 1002),
        (frame(Opcode.BINARY, b"a", False) + frame(Opcode.BINARY, b"b"), 1002),
        (b"\xc2\x81mask!", 1002),
    ],
    ids=["too large", "absurd", "unmasked", "inside a fragment", "compressed"],
)
def test_what_breaks_the_protocol_closes_the_socket(wrong, code):
    good = frame(Opcode.BINARY, b"frames")
    assert both([good, wrong + good]) == [b"frames", code]


def test_half_a_message_is_never_delivered():
    assert both([frame(Opcode.BINARY, bytes(100_000))[:-1]]) == [1005]


def test_a_sender_that_does_not_wait_for_the_handshake_stays_with_the_library():
    sent = frame(Opcode.BINARY, b"frames")
    received, _, reader = asyncio.run(serve("/ingest", [sent[5:]], early=sent[:5]))
    assert (received, reader) == ([b"frames", 1005], fast_ingest.FastIngestProtocol)


@pytest.mark.parametrize(
    ("uvicorn_release", "websockets_release", "is_fast"),
    [("0.58.0", "17.4", True), ("0.59.0", "17.4", False), ("0.58.0", "17.40", False)],
)
def test_only_tested_releases_get_it(monkeypatch, uvicorn_release, websockets_release, is_fast):
    releases = {"uvicorn": uvicorn_release, "websockets": websockets_release}
    monkeypatch.setattr(importlib.metadata, "version", releases.get)
    assert (websocket_protocol() is fast_ingest.FastIngestProtocol) == is_fast


class UntestedRelease(ForkedService):
    @staticmethod
    def prepare(folder):
        version = importlib.metadata.version
        importlib.metadata.version = lambda name: "9.0" if name == "uvicorn" else version(name)
        sys.modules[fast_ingest.__name__] = None  # so that importing it fails


def test_under_another_release_ingest_works_without_it(tmp_path):
    with (
        UntestedRelease(tmp_path, {"radars": [rig.radar("a")]}) as service,
        service.socket("/v1/radars/a/stream?mode=lossless") as stream,
        rig.sender(service, "a") as radar,
    ):
        until(lambda: service.get("/v1/radars/a")["clients"])
        radar.push(100)
        for header, data in rig.collect(stream, 100):
            rig.assert_true(header, data)
        assert "untested on uvicorn 9.0" in service.log
