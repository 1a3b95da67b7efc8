import h5py
import numpy as np
import pytest

from sinclair.service.cli import main
from sinclair.service.core.errors import InputError
from sinclair.service.io.images import open_image

from .makers import codes

IMAGE = (codes(9, 5, 2, 2) + 1j * codes(9, 5, 2, 2, seed=1)).astype(np.complex64)


def s2(folder, dtype="<c8"):
    folder.mkdir()
    for row, column in np.ndindex(2, 2):
        IMAGE[..., row, column].astype(dtype).tofile(folder / f"s{row + 1}{column + 1}.bin")
    settings = "Nrow\n9\n---------\nNcol\n5\n---------\nPolarCase\nmonostatic\nPolarType\nfull\n"
    (folder / "config.txt").write_text(settings, newline="\r\n")
    return folder


def test_polsarpro_by_its_folder_its_parent_or_a_file(tmp_path):
    folder = s2(tmp_path / "S2")
    for path in (folder, tmp_path, folder / "s11.bin"):
        image = open_image(path)
        assert (image.shape, len(image.paths)) == ((9, 5), 5)
        assert np.array_equal(image.read(4, 99), IMAGE[4:])


def test_polsarpro_described_by_envi_headers(tmp_path):
    folder = s2(tmp_path / "S2", ">c8")
    (folder / "config.txt").unlink()
    (folder / "s11.bin.hdr").write_text("ENVI\nsamples = 5\nlines   = 9\nbyte order = 1\n")
    assert np.array_equal(open_image(folder).read(0, 9), IMAGE)


def test_a_damaged_folder_is_named(tmp_path):
    folder = s2(tmp_path / "S2")
    (folder / "s22.bin").write_bytes(bytes(352))
    with pytest.raises(InputError, match=r"s22\.bin has 352 bytes.*truncated"):
        open_image(folder)
    (folder / "s22.bin").unlink()
    with pytest.raises(InputError, match=r"lacks s22\.bin"):
        open_image(folder)


def test_nisar_names_give_the_transmitted_polarization_first(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        band = file.create_group("science/SSAR/RSLC/swaths/frequencyA")
        band["HH"], band["HV"] = IMAGE[..., 0, 0], IMAGE[..., 1, 0]
        band["processedCenterFrequency"] = 3.2e9
        file["science/SSAR/RSLC/metadata/pattern/VV"] = np.ones((2, 2), np.complex64)
    image = open_image(tmp_path / "a.h5")
    block = image.read(2, 5)
    assert image.frequency_hz == 3.2e9
    assert np.array_equal(block[..., 0], IMAGE[2:5, ..., 0])
    assert np.isnan(block[..., 1]).all()


def test_matrices_in_a_npy_are_an_image_and_raw_frames_are_not(tmp_path):
    np.save(tmp_path / "image.npy", IMAGE)
    np.save(tmp_path / "raw.npy", np.zeros((4, 2, 2, 64), complex))
    assert np.array_equal(open_image(tmp_path / "image.npy").read(1, 3), IMAGE[1:3])
    assert open_image(tmp_path / "raw.npy") is None


@pytest.mark.parametrize("kind", ["T3", "C3"])
def test_polsarpro_moments_by_their_definitions(tmp_path, kind):
    hh, hv, vv = IMAGE[..., 0, 0], IMAGE[..., 0, 1], IMAGE[..., 1, 1]
    k = np.array([hh + vv, hh - vv, 2 * hv]) / 2**0.5 if kind == "T3" else [hh, 2**0.5 * hv, vv]
    (folder := tmp_path / kind).mkdir()
    for i, j in zip(*np.triu_indices(3), strict=True):
        entry = k[i] * k[j].conj()
        parts = {"": entry.real} if i == j else {"_real": entry.real, "_imag": entry.imag}
        for suffix, part in parts.items():
            part.astype("<f4").tofile(folder / f"{kind[0]}{i + 1}{j + 1}{suffix}.bin")
    (folder / "config.txt").write_text("Nrow\n9\n---------\nNcol\n5\n")
    vector = np.stack([hh, hv, hv, vv], axis=-1)
    expected = vector[..., :, None] * vector[..., None, :].conj()
    for path in (tmp_path, folder / f"{kind[0]}11.bin"):
        np.testing.assert_allclose(open_image(path).covariances(2, 99), expected[2:], atol=0.02)
    with pytest.raises(InputError, match="no longer hold the scattering matrices"):
        open_image(folder).read(0, 1)

    output = tmp_path / "out.npz"
    options = ["--product", "covariance", "--looks", "9", "--range-looks", "5", "-o", str(output)]
    assert main(["process", str(folder), *options]) == 0
    with np.load(output) as result:
        np.testing.assert_allclose(result["covariance"][0, 0], expected.mean((0, 1)), atol=0.02)
