"""Matching structures by their names, aliases and terminology, and picking some of them."""

import numpy as np
import pytest
import SimpleITK as sitk
from hypothesis import given
from hypothesis import strategies as st

from atlasfusion import Structure
from atlasfusion.io.formats.label_names import find_name_table, write_color_table
from atlasfusion.io.inputs.library import read_library
from atlasfusion.io.inputs.structures import are_spellings, spelling_groups
from atlasfusion.methods.library.add import add
from atlasfusion.methods.library.check import check
from Core.io.samples import VALUES, refused
from support import image, write_library, write_segments

FIRST, SECOND, BODY = VALUES % 4 == 1, VALUES % 4 == 2, VALUES % 4 > 0


def named_library(folder, *atlases):
    """Each atlas is a list of (name, mask[, terminology]), and each mask gets a layer of its own."""
    for kind in ("images", "labels"):
        (folder / kind).mkdir(exist_ok=True)
    for number, segments in enumerate(atlases):
        sitk.WriteImage(image(VALUES + np.int16(number)), folder / f"images/a{number}.nii")
        fields = [(name, layer, 1, *code) for layer, (name, _, *code) in enumerate(segments)]
        write_segments(folder / f"labels/a{number}.seg.nrrd", [mask for _, mask, *_ in segments], fields)
    return folder


def names(library):
    return {value: structure.name for value, structure in library.structures.items()}


@pytest.mark.parametrize(
    "spellings",
    [
        ["Lung_L", "Lung-Left", "left lung", "LT LUNG", "LeftLung", "lung (lt.)", "LLung", "Lung, left", "LUNGLEFT"],
        ["SpinalCord", "Spinal-Cord", "spinal cord", "SPINALCORD", "cord, spinal"],
        ["rib_right_1", "Rib1 R", "Rt Rib 1", "Rib1Right"],
        ["GTV-1", "GTV1", "gtv 1"],
        ["vertebrae_L1", "L1 vertebrae", "Vertebrae L 1"],
    ],
)
def test_spellings_of_one_structure_in_any_order(spellings):
    for order in (spellings, spellings[::-1], sorted(spellings)):
        assert len(set(spelling_groups(order).values())) == 1


def test_names_that_are_not_spellings_of_each_other():
    different = [
        *("Lung_L", "Lung_R", "Lung", "Lungs", "Lung_L_upper", "Oesophagus", "Esophagus", "Cord", "Spinal cord"),
        *("PTV", "PTV+", "PTV 15", "PTV 1.5", "PTV 5.1", "PTV+3", "PTV-3", "L1", "Left 1", "R1", "Iso 95", "Iso 95%"),
        *("left to right", "right to left", "rib 1 part 2", "rib 2 part 1", "part 1 rib 2", "#ff0000", "#0000ff"),
        *("?", "!", "\u0915\u093e\u0928", "\u0915\u0940\u0928"),
    ]
    assert len(set(spelling_groups(different).values())) == len(different)


@given(st.lists(st.sampled_from(["lobe", "upper", "lung", "7"]), min_size=1, unique=True), st.data())
def test_case_punctuation_and_order_never_matter_and_the_side_always_does(words, data):
    def spelled(sides):
        order = data.draw(st.permutations([*words, data.draw(st.sampled_from(sides))]))
        cased = [data.draw(st.sampled_from([word, word.upper(), word.title()])) for word in order]
        return data.draw(st.sampled_from([" ", "_", "-", ", ", "."])).join(cased)

    left = ["l", "lt", "left"]
    assert are_spellings(spelled(left), spelled(left))
    assert not are_spellings(spelled(left), spelled(["r", "rt", "right"]))


def test_check_shows_the_matching(tmp_path):
    named_library(
        tmp_path,
        [("Lung_L", FIRST), ("Lung_R", SECOND)],
        [("RT LUNG", SECOND), ("left lung", FIRST)],
        [("Lung_L", FIRST), ("Poumon D", SECOND)],
    )
    assert check(tmp_path).structures.rows == [
        [1, "Lung_L", 3, "Lung_L (2); left lung (1)", ""],
        [2, "Lung_R", 2, "Lung_R (1); RT LUNG (1)", "a2"],
        [3, "Poumon D", 1, "", "a0 and a1"],
    ]
    (tmp_path / "labels.csv").write_text("value,name,aliases\n7,Right lung,pulmo dexter; poumon-d\n4,Left lung,\n")
    library = read_library(tmp_path)
    assert names(library) == {4: "Left lung", 7: "Right lung"}
    assert all(np.array_equal(atlas.labels.array, FIRST + 2 * SECOND) for atlas in library.atlases)


@given(st.text() | st.text("#_ 1\n\0\x1b\x85", max_size=12) | st.just("x" * 5000))
def test_any_name_stays_one_line_of_a_colour_table(tmp_path_factory, name):
    folder = tmp_path_factory.getbasetemp() / "any name"
    write_color_table(folder / "labels.ctbl", {3: Structure(name, (1, 0, 0)), 4: Structure("next", (0, 1, 0))})
    assert {value: own.color for value, own in find_name_table(folder).structures.items()} == {
        3: (1, 0, 0),
        4: (0, 1, 0),
    }


def test_an_alias_of_two_structures_is_refused(tmp_path):
    (tmp_path / "labels.csv").write_text("value,name,alias\n1,Heart,cor\n2,Cord,Cor\n")
    with refused("'Cor' stands for both label 1 and label 2"):
        find_name_table(tmp_path)


def test_spellings_that_one_file_keeps_apart_stay_apart(tmp_path):
    named_library(tmp_path, [("GTV_Lung", FIRST)], [("Lung-GTV", SECOND), ("GTV lung", FIRST)])
    library = read_library(tmp_path)
    assert names(library) == {1: "GTV_Lung", 3: "Lung-GTV"}
    assert np.array_equal(library.atlases[1].labels.array, FIRST + 2 * SECOND)
    assert names(read_library(tmp_path, structures=["lung-gtv"])).popitem()[1] == "Lung-GTV"
    with refused("it could be 'GTV_Lung' .* or 'Lung-GTV'"):
        read_library(tmp_path, structures=["Lung.GTV"])


def test_a_code_without_a_side_does_not_merge_left_and_right(tmp_path):
    kidney = "list~SCT^123037004^Anatomy~SCT^64033007^Kidney~^^~regions~^^~^^"
    named_library(tmp_path, [("Kidney_L", FIRST, kidney)], [("Kidney_R", SECOND, kidney)])
    assert names(read_library(tmp_path)) == {1: "Kidney_L", 2: "Kidney_R"}


@pytest.mark.parametrize("picks", [["left lung"], "LUNG L", [2], ["2", "Lung_L"]])
def test_picking_comes_before_overlaps_are_settled(tmp_path, picks):
    tumour = FIRST & (VALUES > 100)
    segments = [("BODY", BODY), ("Lung_L", FIRST), ("GTV", tumour), ("ring", SECOND), ("Ring", SECOND)]
    named_library(tmp_path, segments, [("BODY", BODY)], segments[::-1])
    library = read_library(tmp_path, structures=picks)
    assert names(library) == {2: "Lung_L"} and [atlas.name for atlas in library.atlases] == ["a0", "a2"]
    assert all(np.array_equal(atlas.labels.array, FIRST) for atlas in library.atlases)
    assert library.warnings == ["Atlases that lack all the chosen structures were left out: a1."]
    with refused("two of its segments count as 'ring'"):
        read_library(tmp_path)


def test_picking_from_label_maps_changes_what_is_cached(tmp_path):
    write_library(tmp_path, [(image(VALUES), image((FIRST + 5 * SECOND).astype(np.uint8)))])
    (tmp_path / "labels.csv").write_text("value,name,aliases\n1,Liver,\n5,Spleen,lien\n6,Aorta,\n")
    whole, picked = read_library(tmp_path), read_library(tmp_path, structures=["Lien"])
    assert names(picked) == {5: "Spleen"} and np.array_equal(picked.atlases[0].labels.array, SECOND)
    assert picked.atlases[0].hash != whole.atlases[0].hash
    for pick, words in (("splen", "closest names are 'Spleen'"), (9, "Choose from 'Liver'"), ("aorta", "no atlas has")):
        with refused(words):
            read_library(tmp_path, structures=[pick])


def test_adding_goes_by_aliases(tmp_path):
    named_library(tmp_path, [("Heart", FIRST), ("Lung_L", SECOND)])
    (tmp_path / "labels.csv").write_text("value,name,aliases\n1,Heart,cor\n")
    drawn = write_segments(tmp_path / "new.seg.nrrd", [SECOND, FIRST], [("lt lung", 0, 1), ("Cor", 1, 1)])
    add(tmp_path, image(VALUES * 2), drawn, name="new")
    assert np.array_equal(read_library(tmp_path).atlases[1].labels.array, FIRST + 2 * SECOND)


def test_slicers_csv_colour_table_keeps_its_terminology(tmp_path):
    terms = ("Category", "Type", "TypeModifier", "Region", "RegionModifier")
    columns = [f"{term}_{part}" for term in terms for part in ("CodingScheme", "CodeValue", "CodeMeaning")]
    (tmp_path / "Abdomen.csv").write_text(
        f"LabelValue,Name,Color_R,Color_G,Color_B,Color_A,{','.join(columns)}\n"
        "3,left kidney,255,0,0,255,SCT,123037004,Anatomical Structure,SCT,64033007,Kidney,SCT,7771000,Left,,,,,,\n"
        "4,other,0,0,0,255,,Tissue,,,Tissue,,,,,,,,,,\n"
    )
    table = find_name_table(tmp_path).structures
    _, *types, _, region, region_modifier = table[3].terminology.split("~")
    assert types == ["SCT^123037004^Anatomical Structure", "SCT^64033007^Kidney", "SCT^7771000^Left"]
    assert (region, region_modifier, table[4].terminology) == ("^^", "^^", "")
    named_library(tmp_path, [("Kidney_L", FIRST)], [("Niere links", FIRST, table[3].terminology)])
    (structure,) = read_library(tmp_path).structures.values()
    assert (structure.name, structure.terminology) == ("left kidney", table[3].terminology)
