"""A limit is checked before the memory is spent."""

import gzip
import struct
import tracemalloc

import numpy as np
import openpyxl
import pytest

from atlasfusion.io.formats.images import read_image
from atlasfusion.io.formats.label_names import read_name_table
from atlasfusion.io.formats.segmentations import read_segmentation
from atlasfusion.io.formats.tables import read_table
from atlasfusion.io.inputs.layouts import list_library
from Core.io.samples import refused
from support import image


def peak_in_refusing(words, read, source):
    tracemalloc.start()
    try:
        with refused(words):
            read(source)
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("name", "start", "repeated", "count", "read", "words"),
    [
        ("a.csv", "image,labels\n", "x,y\n", 2_000_000, list_library, "over 10000 lines"),
        ("a.csv", "image,labels\n", "x,", 6_000_000, list_library, "too large"),
        ("a.csv", "image,labels", ",x", 30_000, list_library, "too large"),
        ("a.ctbl", "", "1 a 1 1 1 1\n", 1_000_000, read_name_table, "over 100000 lines"),
        ("dataset.json", '{"labels": [', "[],", 3_000_000, read_name_table, "too large"),
    ],
)
def test_a_table_costs_little_more_than_its_text(tmp_path, name, start, repeated, count, read, words):
    size = (tmp_path / name).write_text(start + repeated * count)
    assert peak_in_refusing(words, read, tmp_path / name) < 8 * size + 10**7


def test_a_workbook_is_read_no_further_than_the_limit(tmp_path):
    """Its last line would be refused for another cause."""
    workbook = openpyxl.Workbook()
    for row in [("image", "labels"), *[("x", "y")] * 6, ("x", "y", "z")]:
        workbook.active.append(row)
    workbook.save(tmp_path / "a.xlsx")
    with refused("over 5 lines"):
        read_table(tmp_path / "a.xlsx", {"image": ()}, most_rows=5)


@pytest.mark.parametrize(
    ("name", "header"),
    [
        ("a.nrrd", b"NRRD0004\ntype: uchar\ndimension: 4\nsizes: 9 9 9 257\nencoding: raw\n\n"),
        (
            "a.nrrd",
            b"NRRD0004\ntype: uchar\ndimension: 3\nsizes: 257 9 9\nkinds: list domain domain\nencoding: raw\n\n",
        ),
        ("a.mha", b"NDims = 4\nDimSize = 9 9 9 257\nElementType = MET_UCHAR\nElementDataFile = LOCAL\n"),
        ("a.mgz", gzip.compress(struct.pack(">7ih", 1, 9, 9, 9, 257, 0, 0, 0), mtime=0)),
    ],
    ids=["volumes", "layers", "MetaImage", "frames"],
)
def test_too_many_volumes_are_refused_by_the_header_alone(tmp_path, name, header):
    (tmp_path / name).write_bytes(header)
    with refused("its size is 9 x 9 x"):
        read_image(tmp_path / name)


def test_a_scan_given_as_labels_is_refused_before_its_values_are_listed():
    values = np.arange(10**6, dtype=np.int32).reshape(100, 100, 100)
    assert peak_in_refusing("999999 different values", read_segmentation, image(values)) < 12 * values.nbytes
