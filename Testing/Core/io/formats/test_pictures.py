"""Pictures as Pillow, ImageJ and paint programs write them: their pixel size, and masks."""

import io
import sys

import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import atlasfusion
from atlasfusion.io.formats.images import load_image, read_image
from atlasfusion.io.formats.segmentations import read_segmentation
from Core.io.samples import VALUES, image_and_frame, oblique, refused, voted
from support import array, blobs

LABELS = blobs(0, (40, 48), 3, smooth=4).astype(np.uint8)
SCAN = Image.fromarray(LABELS * 80 + np.uint8(30))
COLOURS = np.array([[0, 0, 0], [128, 0, 0], [0, 128, 0]], np.uint8)


def with_palette(indices, colours):
    picture = Image.fromarray(indices)
    picture.putpalette(np.ravel(colours).tolist())
    return picture


def through_jpeg(values, quality=90):
    Image.fromarray(values).save(data := io.BytesIO(), "JPEG", quality=quality)
    return Image.open(data)


def write_stack(path, values, **options):
    first, *rest = (Image.fromarray(page) for page in values)
    first.save(path, save_all=True, append_images=rest, **options)
    return path


def library(folder, *masks, suffix=".png"):
    folder.mkdir()
    for number, mask in enumerate(masks):
        SCAN.save(folder / f"a{number}.jpg", dpi=(254, 254))
        mask.save(folder / f"a{number}_mask{suffix}")
    return folder


@pytest.mark.parametrize("suffix", [".png", ".tif", ".JPG", ".bmp"])
def test_resolution(tmp_path, suffix):
    SCAN.save(tmp_path / f"a{suffix}", dpi=(254, 127))
    found, frame = image_and_frame(tmp_path / f"a{suffix}")
    assert np.allclose(found.GetSpacing(), (0.1, 0.2))
    for name, options in (("b.png", {}), ("b.tif", {"dpi": (72, 72)})):
        Image.fromarray(LABELS).save(tmp_path / name, **options)
        assert np.array_equal(read_segmentation(tmp_path / name).over(frame, "the scan")[0], LABELS)


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".bmp"])
def test_a_screens_resolution_is_no_pixel_size(tmp_path, suffix):
    SCAN.save(tmp_path / f"a{suffix}", dpi=(96, 96))
    assert read_image(tmp_path / f"a{suffix}").GetSpacing() == (1, 1)


@pytest.mark.parametrize(
    "description",
    [
        "ImageJ=1.54f\nimages=5\nslices=5\nunit=\\u00B5m\nspacing=3.0\n",
        '<OME><Pixels SizeC="1" SizeZ="5" PhysicalSizeX="0.5" PhysicalSizeY="250" PhysicalSizeYUnit="nm" '
        'PhysicalSizeZ="3" PhysicalSizeZUnit="µm"/></OME>',
    ],
)
@pytest.mark.parametrize("big", [False, True])
def test_a_microscopes_stack(tmp_path, description, big):
    tags = {270: description.encode(), 282: 2.0, 283: 4.0, 296: 1}
    found = read_image(write_stack(tmp_path / "a.tif", VALUES.astype(np.uint16), tiffinfo=tags, big_tiff=big))
    assert np.array_equal(array(found), VALUES) and np.allclose(found.GetSpacing(), (5e-4, 2.5e-4, 3e-3), atol=0)


@pytest.mark.parametrize(
    ("lines", "words"), [("channels=2\nslices=2", "channels or times"), ("images=9\nslices=9", "cut short")]
)
def test_pages_that_are_not_the_slices(tmp_path, lines, words):
    with refused(words):
        read_image(write_stack(tmp_path / "a.tif", VALUES[:4].astype(np.uint8), description=f"ImageJ=1.54f\n{lines}"))


def test_pages_of_different_sizes(tmp_path):
    with refused("pages differ"):
        read_image(write_stack(tmp_path / "a.tif", [LABELS, LABELS[::2, ::2]]))


def test_a_tiff_that_has_lost_only_its_description_and_so_its_voxel_size(tmp_path):
    tifffile.imwrite(path := tmp_path / "a.tif", VALUES, ome=True, metadata={"axes": "ZYX", "PhysicalSizeZ": 2})
    assert read_image(path).GetSpacing()[2] == 0.002
    path.write_bytes(path.read_bytes()[:-20])
    with refused("cut short"):
        read_image(path)


def test_a_chain_of_pages_that_leads_in_a_circle(tmp_path):
    path = write_stack(tmp_path / "a.tif", VALUES.astype(np.uint8))
    data = bytearray(path.read_bytes())
    with tifffile.TiffFile(path) as tiff:
        last_link = tiff.pages.next_page_offset
    data[last_link : last_link + 4] = data[4:8]
    path.write_bytes(data)
    with refused("cut short or damaged"):
        read_image(path)


@pytest.mark.parametrize("encoding", ["latin-1", "utf-8"])
def test_imagejs_micrometres_in_either_encoding(tmp_path, encoding):
    SCAN.save(
        tmp_path / "a.tif", tiffinfo={270: "ImageJ=1.54f\nunit=µm\n".encode(encoding), 282: 2.0, 283: 4.0, 296: 1}
    )
    assert np.allclose(read_image(tmp_path / "a.tif").GetSpacing(), (5e-4, 2.5e-4), atol=0)


def test_without_pillow_a_png_scan_is_refused_but_the_reports_pictures_are_read(tmp_path, monkeypatch):
    SCAN.save(tmp_path / "a.png")
    monkeypatch.setitem(sys.modules, "PIL.PngImagePlugin", None)
    with refused("pip install Pillow"):
        read_image(tmp_path / "a.png")
    results = voted([oblique()], [(oblique(), oblique(VALUES % 3))], output=tmp_path / "out")
    assert np.array_equal(array(next(iter(results.values())).labels), VALUES % 3)


@pytest.mark.parametrize("suffix", [".jpg", ".bmp", ".gif"])
def test_a_picture_that_is_cut_short(tmp_path, suffix):
    SCAN.save(path := tmp_path / f"a{suffix}")
    data = path.read_bytes()
    for length in range(0, len(data) - 20, len(data) // 12):
        path.write_bytes(data[:length])
        with refused(rf"a\{suffix}: .*damaged"):
            read_image(path)


def test_a_jpeg_that_claims_more(tmp_path):
    SCAN.save(path := tmp_path / "a.jpg")
    start, rest = path.read_bytes().split(b"\xff\xc0\x00\x0b\x08")
    for size, words in ((b"\x20\x00" * 2, "cut short"), (b"\xff\x00" * 2, "the limit is")):
        path.write_bytes(start + b"\xff\xc0\x00\x0b\x08" + size + rest[4:])
        with refused(words):
            read_image(path)


def test_a_jpeg_scan_gets_a_result_in_png(tmp_path):
    atlases = library(tmp_path / "library", Image.fromarray(LABELS))
    result = voted(atlases / "a0.jpg", atlases, output=tmp_path / "out")
    assert np.array_equal(Image.open(tmp_path / "out/labels/a0.png"), LABELS)
    assert result.volumes[1] == pytest.approx((LABELS == 1).sum() * 0.01)
    with refused(r"lossy.*\.png"):
        voted(atlases / "a0.jpg", atlases, output=tmp_path / "labels.jpg")


@pytest.mark.parametrize("suffix", [".png", ".tif", ".bmp", ".gif"])
def test_a_palettes_indices_are_the_labels(tmp_path, suffix):
    with_palette(LABELS, COLOURS).save(tmp_path / f"a{suffix}")
    assert np.array_equal(read_segmentation(tmp_path / f"a{suffix}").flat()[0], LABELS)


def test_a_stack_with_a_palette(tmp_path):
    pages = [with_palette(page, COLOURS) for page in (LABELS, LABELS[::-1])]
    pages[0].save(tmp_path / "a.tif", save_all=True, append_images=pages[1:])
    assert np.array_equal(read_segmentation(tmp_path / "a.tif").flat(), [LABELS, LABELS[::-1]])


@pytest.mark.parametrize("mode", ["1", "L", "LA", "P", "RGB", "RGBA"])
@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_black_and_white_however_it_is_stored(tmp_path, mode, suffix):
    mask = (LABELS == 1) * np.uint8(255)
    Image.fromarray(mask).convert(mode).save(tmp_path / f"a{suffix}")
    found = read_segmentation(tmp_path / f"a{suffix}")
    assert np.array_equal(found.flat()[0], mask) and not found.frame.warning


def test_colours_are_matched_between_files(tmp_path):
    on_white = np.where(LABELS[..., None] > 0, COLOURS[LABELS], np.uint8(255))
    clear = np.dstack([on_white, (LABELS > 0) * np.uint8(200)])
    masks = [
        Image.fromarray(COLOURS[LABELS * (LABELS == 1)]),
        *map(Image.fromarray, (COLOURS[LABELS], on_white, clear)),
        with_palette(2 - LABELS, COLOURS[::-1]),
    ]
    atlases = library(tmp_path / "library", *masks)
    result = voted(atlases / "a0.jpg", atlases)
    found = {result.structures[value].name: array(result.labels) == value for value in result.structures}
    assert found.keys() == {"#800000", "#008000"}
    assert np.array_equal(found["#800000"], LABELS == 1) and np.array_equal(found["#008000"], LABELS == 2)


def test_colours_take_their_names_and_values_from_the_table(tmp_path):
    atlases = library(tmp_path / "library", Image.fromarray(COLOURS[LABELS]))
    (atlases / "labels.csv").write_text("label,name,color\n1,Cup,#800000\n2,Disc,#008000\n")
    result = voted(atlases / "a0.jpg", atlases)
    assert np.array_equal(array(result.labels), LABELS)
    assert [structure.name for structure in result.structures.values()] == ["Cup", "Disc"]


def test_palettes_that_number_a_colour_differently(tmp_path):
    swapped = with_palette(np.array([0, 2, 1], np.uint8)[LABELS], COLOURS[[0, 2, 1]])
    atlases = library(tmp_path / "library", with_palette(LABELS, COLOURS), swapped)
    assert "palette" in atlasfusion.library.check(atlases).problems[0]


def test_a_colour_mask_of_another_size(tmp_path):
    SCAN.save(tmp_path / "a.png")
    Image.fromarray(COLOURS[LABELS[::2, ::2]]).save(tmp_path / "b.png")
    with refused("does not lie over"):
        read_segmentation(tmp_path / "b.png").over(load_image(tmp_path / "a.png").frame, "the scan")


@given(seed=st.integers(0, 999), quality=st.integers(60, 100), name=st.sampled_from(["a.jpg", "a.png", "renamed.png"]))
def test_a_mask_that_went_through_jpeg(tmp_path_factory, seed, quality, name):
    mask = blobs(seed, (40, 48), 2, smooth=3).astype(np.uint8) * 255
    path = tmp_path_factory.getbasetemp() / name
    if name == "a.png":
        through_jpeg(mask, quality).save(path)
    else:
        Image.fromarray(mask).save(path, "JPEG", quality=quality)
    found = read_segmentation(path)
    assert np.array_equal(found.flat()[0], mask) and "JPEG" in found.frame.warning


def test_a_mask_that_was_smoothed(tmp_path):
    mask = np.kron(LABELS == 1, np.full((4, 4), 255, np.uint8))
    Image.fromarray((LABELS == 1) * np.uint8(255)).resize((60, 50), Image.BILINEAR).save(tmp_path / "a.png")
    found = read_segmentation(tmp_path / "a.png")
    assert found.values == [255] and found.flat().mean() == pytest.approx(mask.mean(), rel=0.03)


@pytest.mark.parametrize("suffix", [".jpg", ".png"])
@pytest.mark.parametrize("levels", [(0, 128, 255), (0, 40, 255), (0, 20, 40), COLOURS])
def test_several_labels_that_went_through_jpeg(tmp_path, suffix, levels):
    through_jpeg(np.array(levels, np.uint8)[LABELS]).save(tmp_path / f"a{suffix}")
    with refused("JPEG.*Save the mask"):
        read_segmentation(tmp_path / f"a{suffix}")


@given(seed=st.integers(0, 999), count=st.integers(2, 40))
def test_a_clean_mask_is_never_taken_for_a_blurred_one(tmp_path_factory, seed, count):
    labels = np.linspace(0, 255, count).astype(np.uint8)[blobs(seed, (40, 48), count, smooth=2)]
    Image.fromarray(labels).save(path := tmp_path_factory.getbasetemp() / "clean.png")
    assert np.array_equal(read_segmentation(path).flat()[0], labels)
