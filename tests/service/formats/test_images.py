import h5py
import numpy as np
import pytest

from sinclair.service.errors import InputError
from sinclair.service.formats.images import open_image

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
