"""What a watched folder's reader knows of its files survives a raw recording and a kill."""

import numpy as np

from sinclair.service import Description, RawBlock, open_recording, process
from sinclair.service.io.sigmf import SigmfWriter
from tests.models import numbered_frames

from .. import rig
from ..running import ForkedService, receive, until


def test_a_folders_warnings_and_simulated_mark_come_back_from_its_recording(tmp_path):
    source = {"kind": "folder", "path": "scope", "settle_s": 0.02}
    config = rig.radar("a", source=source)
    (folder := tmp_path / "scope").mkdir()
    service = ForkedService(tmp_path, {"radars": [config]})
    with service:
        recording_id = service.call("POST", "/v1/radars/a/recording")["id"]
        assert not service.get(f"/v1/recordings/{recording_id}")["simulated"]

        def recorded(frames):
            until(lambda: service.get("/v1/radars/a/recording")["frames"] == frames)

        np.save(folder / "sound.npy", numbered_frames.frames(0, 2))
        recorded(2)
        description = Description.from_table(config["radar"])
        with SigmfWriter(made := tmp_path / "made.sigmf", description, simulated=True) as writer:
            writer.write(RawBlock(numbered_frames.frames(2, 2), 0, np.arange(2)))
        made.rename(folder / made.name)
        recorded(4)
        np.save(padded := tmp_path / "padded.npy", numbered_frames.frames(4, 2))
        padded.write_bytes(padded.read_bytes() + bytes(100))
        padded.rename(folder / padded.name)
        recorded(6)
        service.stop(kill=True)

    path = service.data_dir / "recordings" / f"{recording_id}.sigmf-meta"
    blocks = open_recording(path, description).blocks(size=1)
    padding = ["bytes_not_read" in [one.code for one in block.warnings] for block in blocks]
    assert padding == [False] * 4 + [True] * 2
    summary = process(path, tmp_path / "out.npz")
    assert summary.simulated
    assert any(one.startswith("padded.npy: 100 bytes") for one in summary.warnings)

    with service:
        replay = service.call("POST", f"/v1/recordings/{recording_id}/replay", {"speed": 0})
        warned = {}
        with service.socket(f"/v1/radars/{replay['id']}/stream?mode=lossless") as stream:
            while len(warned) < 6:
                header, rows = receive(stream)
                assert header["simulated"]
                for frame in range(header["sequence"], header["sequence"] + len(rows)):
                    warned[frame] = any("100 bytes" in one for one in header["warnings"])
    assert [frame for frame in warned if warned[frame]] == [4, 5]
