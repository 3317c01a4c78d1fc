"""A damaged file is refused by name, or read right; and never by taking the memory that it claims."""

import gzip
import re
import struct
import zlib

import nibabel
import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st

import atlasfusion
from atlasfusion.io.formats import images, reading
from atlasfusion.io.formats.images import read_image
from atlasfusion.io.formats.segmentations import read_segmentation
from atlasfusion.io.inputs import library as atlases
from Core.io.samples import VALUES, oblique, refused, write_series
from support import array, image, write_segments

FORMATS = [".nii", ".nii.gz", ".hdr", ".nrrd", ".nhdr", ".mha", ".mhd", ".png", ".tif", ".mgz", ".mgh"]


def write(folder, suffix, compress=False):
    """Gives the file to read, the file of its voxels, and those."""
    path, values = folder / f"a{suffix}", VALUES[0].astype(np.uint8) if suffix == ".png" else VALUES
    if suffix in (".mgz", ".mgh"):
        nibabel.save(nibabel.MGHImage(values.T, np.eye(4)), path)
    else:
        sitk.WriteImage(image(values), path, compress)
    return path, next((file for file in folder.iterdir() if file != path), path), values


@pytest.fixture
def no_voxels_are_read(monkeypatch):
    monkeypatch.setattr(sitk.ImageFileReader, "Execute", lambda _: pytest.fail("ITK would allocate"))
    monkeypatch.setattr(images, "guarded", lambda read, path: read(path))
    monkeypatch.setattr(reading, "_BYTES_ON_TRUST", 0)
    monkeypatch.setattr(nibabel.volumeutils, "array_from_file", lambda *_, **__: pytest.fail("nibabel would allocate"))


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("suffix", FORMATS)
def test_a_file_cut_anywhere(tmp_path, suffix, compress):
    path, voxels, values = write(tmp_path, suffix, compress)
    data, refusals = voxels.read_bytes(), 0
    for length in [*range(0, len(data), len(data) // 12), len(data) - 5, len(data) - 1]:
        voxels.write_bytes(data[:length])
        try:
            assert np.array_equal(array(read_image(path)), values)
        except atlasfusion.InputError as error:
            refusals += str(error).startswith((f"{path}: ", f"{voxels}: "))
    assert refusals >= 12


def claim(data, suffix, size):
    if suffix in (".nii.gz", ".mgz"):
        return gzip.compress(claim(gzip.decompress(data), {".mgz": ".mgh"}.get(suffix, ".nii"), size))
    if suffix in (".nii", ".hdr"):
        return data[:42] + struct.pack("<3h", size, size, size) + data[48:]
    if suffix == ".mgh":
        return data[:4] + struct.pack(">3i", size, size, size) + data[16:]
    if suffix == ".png":
        chunk = b"IHDR" + struct.pack(">2I", 30 * size, 30 * size) + data[24:29]
        return data[:12] + chunk + struct.pack(">I", zlib.crc32(chunk)) + data[33:]
    return re.sub(rb"(sizes:|DimSize =) 7 6 5", rb"\1" + b" %d" % size * 3, data)


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("suffix", [suffix for suffix in FORMATS if suffix != ".tif"])
def test_a_header_that_claims_more(tmp_path, no_voxels_are_read, suffix, compress):
    path = write(tmp_path, suffix, compress)[0]
    data = path.read_bytes()
    for size, words in ((8, "cut short"), (1000, "cut short"), (30000, "the limit is"))[suffix == ".png" :]:
        path.write_bytes(claim(data, suffix, size))
        with refused(words):
            read_image(path)


def test_a_dicom_header_that_claims_more(tmp_path, no_voxels_are_read):
    for file in write_series(tmp_path, oblique()):
        file.write_bytes(re.sub(rb"(\x28\0[\x10\x11]\0(US\x02\0|\x02\0\0\0))..", rb"\1\0\040", file.read_bytes()))
    with refused("cut short|damaged"):
        read_image(tmp_path)


@pytest.mark.parametrize("suffix", [".nii.gz", ".nrrd", ".mha", ".mgz"])
def test_a_changed_byte_in_compressed_voxels(tmp_path, suffix):
    path = write(tmp_path, suffix, compress=True)[0]
    data = bytearray(path.read_bytes())
    data[-60] ^= 4
    path.write_bytes(data)
    with refused("damaged"):
        read_image(path)


@pytest.mark.parametrize("suffix", [".hdr", ".nhdr", ".mhd"])
def test_a_header_without_its_voxels(tmp_path, suffix):
    path, voxels, _ = write(tmp_path, suffix)
    voxels.unlink()
    with refused(f"{voxels.name}.*Keep the two files together"):
        read_image(path)


def test_the_limits(monkeypatch):
    with refused("4001 different values"):
        read_segmentation(image(np.arange(4002).reshape(2, 3, -1)))
    with refused("labels up to 2147483647"):
        read_segmentation(image(np.full((2, 2), 2**31)))
    with refused("its size is 7 x 6 x 5 x 257"):
        read_image(sitk.JoinSeries([image(VALUES)] * 257))
    monkeypatch.setattr(atlases, "MOST_ATLASES", 2)
    with refused("3 atlases; the limit is 2"):
        atlases.read_library([(oblique(), oblique())] * 3)


@given(
    st.lists(st.sampled_from([b"\xe0\x7f\x10\0", b"OW\0\0", b"\xff" * 4, b"\0\0\0\0", b"\x07"]), max_size=6),
    st.integers(1, 84),
)
def test_no_tail_makes_a_dicom_slice_that_is_cut_short_pass(tmp_path_factory, pieces, missing):
    folder = tmp_path_factory.mktemp("fuzzed")
    file = write_series(folder, oblique(VALUES[:2]))[0]
    file.write_bytes(file.read_bytes()[:-missing] + b"".join(pieces)[: missing - 1])
    with refused("cut short|damaged"):
        read_image(folder)


@pytest.mark.parametrize("suffix", [".nii", ".hdr", ".mgh", ".tif", ".nhdr", ".mhd", ".seg.nrrd"])
@given(changes=st.lists(st.tuples(st.integers(0, 900), st.binary(min_size=1, max_size=4)), min_size=1, max_size=3))
def test_no_header_makes_a_reader_crash(tmp_path_factory, suffix, changes):
    folder = tmp_path_factory.mktemp("fuzzed")
    if suffix == ".seg.nrrd":
        path = write_segments(folder / "a.seg.nrrd", [VALUES % 2, VALUES % 3], [("a", 0, 1), ("b", 1, 1), ("c", 1, 2)])
    else:
        path = write(folder, suffix)[0]
    data = bytearray(path.read_bytes())
    for place, new in changes:
        start = place % min(len(data), 900 if suffix == ".seg.nrrd" else 348)
        data[start : start + len(new)] = new
    path.write_bytes(data)
    try:
        assert read_segmentation(path).layers.size <= len(data) + 2 * VALUES.size or suffix == ".tif"
    except atlasfusion.InputError as error:
        assert str(folder) in str(error)
