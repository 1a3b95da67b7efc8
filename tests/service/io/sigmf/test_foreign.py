import json
import tarfile
import zipfile

import numpy as np
import pytest
import sigmf
from hypothesis import given
from hypothesis import strategies as st

from sinclair.service.core.errors import InputError
from sinclair.service.io.sigmf import open_sigmf, sigmf_waveform, stored_description
from tests.service.recorded import block, describe, long_record, numbers_of

RADAR = describe()
FRAMES = block(0, 6).samples
STREAM = np.ascontiguousarray(FRAMES.transpose(0, 1, 3, 2)).reshape(-1, 3)


def save(stem, data, datatype="ri16_le", channels=3, captures=({},), **top):
    """By hand, as the specification has it."""
    top = {"datatype": datatype, "version": "1.0.0", "num_channels": channels, **top}
    document = {
        "global": {"core:sample_rate": 1e9, **{f"core:{key}": top[key] for key in top}},
        "captures": [
            {f"core:{k}": v for k, v in {"sample_start": 0, **c}.items()} for c in captures
        ],
        "annotations": [],
    }
    stem.with_suffix(".sigmf-data").write_bytes(bytes(data))
    stem.with_suffix(".sigmf-meta").write_text(json.dumps(document))
    return stem.with_suffix(".sigmf-meta")


def frames_in(path, radar=RADAR):
    return np.concatenate([b.samples for b in open_sigmf(path, radar).blocks(size=4)])


@pytest.mark.parametrize("name", ["a.sigmf-meta", "a.sigmf-data", "a"])
def test_a_pair_opens_by_any_of_its_names(tmp_path, name):
    save(
        tmp_path / "a",
        STREAM.astype(">i2"),
        "ri16_be",
        captures=[{"datetime": "2024-01-01T00:00:00.5Z"}],
    )
    np.testing.assert_array_equal(frames_in(tmp_path / name), FRAMES)
    assert stored_description(tmp_path / name) is None
    times = open_sigmf(tmp_path / name, RADAR).read(0, 2).time_ns
    assert times.tolist() == [1_704_067_200_500_000_000, 1_704_067_200_500_000_128]


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_the_librarys_archives(tmp_path, suffix):
    theirs = sigmf.fromfile(save(tmp_path / "a", STREAM))
    theirs.tofile(tmp_path / f"packed{suffix}")
    np.testing.assert_array_equal(frames_in(tmp_path / f"packed{suffix}"), FRAMES)


@pytest.mark.parametrize("packing", ["none", "tar", "zip"])
def test_a_collection_has_a_recording_for_each_channel(tmp_path, packing):
    metas = [save(tmp_path / f"rx{n}", STREAM[:, n].copy(), channels=1).name for n in range(3)]
    path = tmp_path / "all.sigmf-collection"
    sigmf.SigMFCollection(metas, base_path=tmp_path).tofile(path)
    files = sorted(tmp_path.iterdir(), reverse=True)
    if packing == "tar":
        with tarfile.open(path := tmp_path / "all.sigmf", "w") as tar:
            for file in files:
                tar.add(file, file.name if file.stem == "all" else f"{file.stem}/{file.name}")
    elif packing == "zip":
        with zipfile.ZipFile(path := tmp_path / "all.sigmf.zip", "w") as packed:
            for file in files:
                packed.write(file, f"day/{file.name}")
    np.testing.assert_array_equal(frames_in(path), FRAMES)
    assert [channel.name for channel in sigmf_waveform(path).channels] == ["rx0", "rx1", "rx2"]
    assert len(open_sigmf(path, RADAR).paths) == (7 if packing == "none" else 1)


def test_complex_integers_keep_their_scale_and_show_clipping(tmp_path):
    pairs = np.stack([STREAM, -STREAM], axis=-1)
    pairs[200, 1, 1] = -32768
    got = open_sigmf(save(tmp_path / "a", pairs, "ci16_le"), RADAR).read(0, 6)
    np.testing.assert_array_equal(got.samples[2:], FRAMES[2:] * (1 - 1j))
    assert got.flags.tolist() == [0, 1, 0, 0, 0, 0]


def test_a_dataset_with_headers_and_a_trailer(tmp_path):
    data = b"HEAD" + STREAM[:100].tobytes() + b"AGAIN" + STREAM[100:].tobytes() + b"END"
    (tmp_path / "raw.bin").write_bytes(data)
    captures = [{"header_bytes": 4}, {"sample_start": 100, "header_bytes": 5}]
    path = save(tmp_path / "a", b"", captures=captures, dataset="raw.bin", trailing_bytes=3)
    np.testing.assert_array_equal(frames_in(path), FRAMES)


@given(st.integers(1, 300), st.integers(1, 200))
def test_lost_samples_cost_their_frames_and_never_swap_h_and_v(tmp_path, at, lost):
    if at == len(STREAM) - at - lost:
        return  # two equal captures are triggered ones
    kept = np.delete(STREAM, slice(at, at + lost), axis=0)
    captures = [{"global_index": 5000}, {"sample_start": at, "global_index": 5000 + at + lost}]
    recording = open_sigmf(save(tmp_path / "a", kept, captures=captures), RADAR)
    blocks = list(recording.blocks())
    whole = [n for n in range(6) if 128 * (n + 1) <= at or 128 * n >= at + lost]
    assert numbers_of(blocks) == whole
    np.testing.assert_array_equal(np.concatenate([b.samples for b in blocks]), FRAMES[whole])
    assert f"{6 - len(whole)} frame(s) fall in its gaps" in recording.warnings[-1]


def test_triggered_captures_follow_each_other(tmp_path):
    captures = [{"sample_start": 64 * n, "global_index": 1000 * n} for n in range(12)]
    path = save(tmp_path / "a", STREAM, captures=captures)
    np.testing.assert_array_equal(frames_in(path), FRAMES)
    assert open_sigmf(path, RADAR).read(0, 3).time_ns.tolist() == [0, 2000, 4000]


def test_metadata_as_an_editor_leaves_it(tmp_path):
    path = save(tmp_path / "a", STREAM, "RI16_LE", description=None)
    path.write_text(json.dumps(json.loads(path.read_text()), indent=2), "utf-16", newline="\r\n")
    np.testing.assert_array_equal(frames_in(path), FRAMES)


def test_a_continuous_record_is_framed(tmp_path):
    path = save(tmp_path / "a", long_record(20).T.copy())
    frames = frames_in(path, describe(continuous={"first": "h"}))
    assert frames[:, :, 0].max(axis=-1).tolist() == [[10, 20]] * 10


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"datatype": "ri24_le"}, "not a SigMF type"),
        ({"datatype": "ri16"}, "byte order"),
        ({"version": "2.0.0"}, "newer than"),
        ({"metadata_only": True}, "without samples"),
        ({"dataset": "../other.bin"}, "same folder"),
        ({"dataset": "gone.bin"}, "gone.bin is missing"),
        ({"sample_rate": 2e9}, "sample rate of 2e\\+09"),
        ({"channels": 2}, "needs 3"),
        ({"trailing_bytes": 1}, "truncated"),
        ({"captures": [{"sample_start": 9}, {}]}, "not in order"),
    ],
)
def test_what_is_wrong_is_named(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        open_sigmf(save(tmp_path / "a", STREAM, **changes), RADAR)


@pytest.mark.parametrize("suffix", [".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip"])
def test_a_cut_archive_is_named_as_such(tmp_path, suffix):
    sigmf.fromfile(save(tmp_path / "a", STREAM)).tofile(path := tmp_path / f"b{suffix}")
    path.write_bytes(path.read_bytes()[: min(3000, path.stat().st_size // 2)])
    with pytest.raises(InputError, match="truncated"):
        frames_in(path)


ANYTHING = st.sampled_from([None, -1, 0, 7, 1 << 62, 1 << 70, 1e-300, "x", [], [1], {}, True])


@given(st.data())
def test_any_metadata_gives_frames_or_a_clear_error(tmp_path, data):
    path = save(tmp_path / "a", STREAM, captures=[{"global_index": 0}, {"sample_start": 200}])
    document = json.loads(path.read_text())
    places = [(document, key) for key in document]
    keys = ("datatype", "version", "num_channels", "offset", "sample_rate", "extensions", "dataset")
    places += [(document["global"], f"core:{key}") for key in keys]
    keys = ("sample_start", "global_index", "header_bytes", "datetime")
    places += [(capture, f"core:{key}") for capture in document["captures"] for key in keys]
    for table, key in data.draw(st.lists(st.sampled_from(places), min_size=1, max_size=2)):
        table[key] = data.draw(ANYTHING)
    path.write_text(json.dumps(document))
    try:
        assert frames_in(path).shape[1:] == (2, 3, 64)
    except InputError as error:
        assert "a.sigmf" in str(error) or "is missing" in str(error)
