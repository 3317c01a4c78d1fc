"""Studies from tables, BIDS folders and lists."""

import datetime
import json

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import atlasfusion
from atlasfusion.io.inputs.dates import read_whens
from atlasfusion.io.inputs.scans import find_scans, is_one_scan
from atlasfusion.io.inputs.studies import read_study
from Core.io.samples import oblique, refused, write_series

YEAR = pytest.approx(366 / 365.25)


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).touch()
    return [folder / name for name in names]


def read_when(text):
    return read_whens([text], ["here"])[0]


def study(source, dates=None):
    return {p.name: [(v.source.name.split(".")[0], v.years) for v in p.visits] for p in read_study(source, dates, 1)}


@given(st.dates(datetime.date(1900, 1, 1), datetime.date(2099, 1, 1)))
def test_a_date_is_read_right_or_refused_as_having_two_readings(day):
    for form in ("%Y-%m-%d", "%Y%m%d", "%Y/%m/%d", "%Y-%m-%dT09:30:00", "%d %b %Y", "%B %d, %Y", "%d-%b-%Y 1:05 PM"):
        assert read_when(day.strftime(form)) == day
    for form in ("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d/%m/%y"):
        if "%Y" in form and (day.day > 12 or day.day == day.month):
            assert read_when(day.strftime(form)) == day
        else:
            with refused("could be read two ways"):
                read_when(day.strftime(form))


@pytest.mark.parametrize("text", ["2021-02-30", "44309", "2021", "-3", "NaN", "", "89+"])
def test_what_is_neither_a_date_nor_an_age(text):
    with refused("here: .* is not an? (date|age)"):
        read_when(text)


@given(st.text("0123456789-/.,: TZ+eEMay\u00b2\u0663\uff17", max_size=14))
def test_no_text_makes_the_date_parser_crash(text):
    try:
        when = read_when(text)
        assert isinstance(when, datetime.date) or 0 <= when <= 150
    except atlasfusion.InputError as error:
        assert str(error).startswith("here: ")


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("subject,date,image\n1,2021-01-23,b.nii\n2,2019-05-05,c.nii\n1,2020-01-23,é/a.nii", "utf-8"),
        (
            "Study\n\nPatient ID;Scan date;File\n1;23.01.2021;b.nii\n;;\n2;5.5.2019;c.nii\n1;23.1.2020;é\\a.nii",
            "utf-16",
        ),
        ("id;age;image\n1.0;7,1002053E+01;b.nii\n2;3;c.nii\n1;7E+01;é/a.nii", "utf-8-sig"),
        ('ID,Patient,Age,Scan,Path\n7,1,71.002053,x,"""b.nii"""\n8,2,3,y,c.nii\n9,1,70,z,\u202aé/a.nii', "utf-8"),
    ],
)
def test_a_table(tmp_path, text, encoding):
    touch(tmp_path, "é/a.nii", "b.nii", "c.nii")
    (tmp_path / "study.csv").write_text(text, encoding)
    assert study(tmp_path / "study.csv") == {"1": [("a", 0), ("b", YEAR)], "2": [("c", 0)]}


def test_a_workbook_with_real_dates_and_a_dicom_folder(tmp_path):
    touch(tmp_path, "b.nii")
    write_series(tmp_path / "a", oblique())
    book = openpyxl.Workbook()
    for row in (
        ["Subject", "Date", "Image"],
        [7, datetime.date(2021, 1, 2), "b.nii"],
        [7, datetime.date(2020, 1, 2), "a"],
    ):
        book.active.append(row)
    book.save(tmp_path / "study.xlsx")
    assert study(tmp_path / "study.xlsx") == {"7": [("a", 0), ("b", YEAR)]}


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("s1,03/04/2021,b.nii", "line 3: .*two ways, as 2021-03-04 or 2021-04-03"),
        ("s1,,b.nii", "only some of the visits.*a.nii and b.nii differ"),
        ("#N/A,2021-01-01,b.nii", "line 3: #N/A is a spreadsheet's error"),
        ("n/a,2021-01-01,b.nii", "line 3: the subject is missing"),
        ("s-1,2021-01-01,b.nii", "one subject or two"),
        ("1 001,2021-01-01,b.nii\n1001,2022-01-01,more/c.nii", "one subject or two"),
        (",2021-01-01,b.nii", "line 3: the subject is missing"),
        ("S01,2021-01-01,b.nii", "one subject or two"),
        ("1.23457E+11,2021-01-01,b.nii", "rounded the subject"),
        ("s2,2021-01-01,more/../a.nii", "listed twice"),
        ("s1,2021-01-01,more", "a folder, but not of one DICOM series"),
        ("s1,2021-01-01,none.nii", "there is no file"),
        ('"s1,2021-01-01,b.nii\ns2,2021-01-01,more/c.nii', "line 3: a quotation mark is never closed"),
    ],
)
def test_a_bad_line(tmp_path, line, words):
    touch(tmp_path, "a.nii", "b.nii", "more/c.nii")
    (tmp_path / "study.csv").write_text(f"subject,date,image\ns1,2020-01-01,a.nii\n{line}\n")
    with refused(words):
        study(tmp_path / "study.csv")


@given(st.lists(st.sampled_from(["s", "a.nii", "2020-01-01", "7", ",", ",", "\n", '"', "\0", "\\", "..", "x" * 300])))
def test_no_table_makes_the_study_reader_crash(tmp_path_factory, pieces):
    path = touch(tmp_path_factory.getbasetemp() / "fuzzed study", "study.csv", "a.nii")[0]
    path.write_text("subject,date,image\ns,2020-01-01," + "".join(pieces))
    try:
        assert [name for name, _ in study(path)["s"]] in (["a"], ["study"])
    except atlasfusion.InputError as error:
        assert "study.csv" in str(error)


def test_one_persons_visits(tmp_path):
    files = touch(tmp_path, "visit10.nii", "visit2.nii")
    assert study(files) == {"": [("visit10", None), ("visit2", None)]}
    assert study(tmp_path) == {"": [("visit2", None), ("visit10", None)]}
    assert study(files, [datetime.date(2021, 1, 2), "2020-01-02"]) == {"": [("visit2", 0), ("visit10", YEAR)]}
    assert study(tmp_path, [70, 71.5]) == {"": [("visit2", 0), ("visit10", 1.5)]}
    for dates, words in (([70], "a list of 2"), ([70, "2020-01-02"], "only some")):
        with refused(words):
            study(files, dates)


@pytest.mark.parametrize(
    "names", [("pre", "post"), ("01-12-2020", "02-01-2019"), ("1.12.20", "2.1.19"), ("01122020", "02012019")]
)
def test_names_that_do_not_tell_the_order(tmp_path, names):
    touch(tmp_path, *(f"{name}.nii" for name in names))
    with refused("order of its visits cannot be told"):
        study(tmp_path)


def sessions(root, *names, subject="sub-1"):
    kinds = ("T1w.nii.gz", "T1w.json", "T2w.nii.gz", "dseg.nii.gz")
    touch(root, *(f"{subject}/ses-{n}/anat/{subject}_ses-{n}_{kind}" for n in names for kind in kinds))


def order(root):
    return [(name.split("_")[1][4:], years) for name, years in study(root)["sub-1"]]


def test_bids_sessions_by_number(tmp_path):
    sessions(tmp_path, "10", "2")
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text("session_id\nses-10\nses-2\n")
    assert order(tmp_path) == order(tmp_path / "sub-1") == [("2", None), ("10", None)]


def test_bids_sessions_by_their_tables(tmp_path):
    sessions(tmp_path, "pre", "post")
    table = tmp_path / "sub-1/sub-1_sessions.tsv"
    table.write_text("session_id\tacq_time\nses-post\tn/a\nses-pre\tn/a\n")
    with refused("order of its visits cannot be told"):
        order(tmp_path)
    table.write_text("session_id\nses-pre\nses-post\n")
    assert order(tmp_path) == [("pre", None), ("post", None)]
    table.write_text("session_id\tage\nses-post\t72\nses-pre\t70\n")
    assert order(tmp_path) == [("pre", 0), ("post", 2)]
    table.unlink()
    for name, year in (("pre", 1920), ("post", 1921)):
        rows = f"filename\tacq_time\nanat/sub-1_ses-{name}_T1w.nii.gz\t{year}-01-02T10:00:00.5Z\n"
        (tmp_path / f"sub-1/ses-{name}/sub-1_ses-{name}_scans.tsv").write_text(rows)
    assert order(tmp_path) == [("pre", 0), ("post", YEAR)]


@pytest.mark.parametrize("sidecar", ["sessions.json", "sub-1/sub-1_sessions.json"])
@pytest.mark.parametrize(
    ("unit", "a_year"), [("month", 12), ("Months", 12), ("wk", 365.25 / 7), ("day", 365.25), ("year", 1)]
)
def test_bids_ages_in_the_sidecars_unit(tmp_path, sidecar, unit, a_year):
    sessions(tmp_path, "1", "2")
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text(f"session_id\tage\nses-1\t{3 * a_year}\nses-2\t{5 * a_year}\n")
    (tmp_path / "sessions.json").write_text('{"age": {"Units": "week"}}')
    (tmp_path / "sub-2_sessions.json").write_text('{"age": {"Units": "day"}}')
    (tmp_path / sidecar).write_text(json.dumps({"age": {"Units": unit}}))
    assert order(tmp_path) == order(tmp_path / "sub-1") == [("1", 0), ("2", pytest.approx(2))]


@pytest.mark.parametrize(
    ("sidecar", "description", "words"),
    [
        ("sessions.json", {"Units": "m"}, "'m' is not a unit of age"),
        ("sessions.json", {"Description": "Age in months"}, "speaks of months, but gives no unit"),
        ("participants.json", {"Units": "month"}, "those in participants.json are in month.* in sessions.json"),
    ],
)
def test_bids_ages_whose_unit_is_in_doubt(tmp_path, sidecar, description, words):
    sessions(tmp_path, "1", "2")
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text("session_id\tage\nses-1\t6\nses-2\t18\n")
    (tmp_path / sidecar).write_text(json.dumps({"age": description}))
    with refused(words):
        order(tmp_path)


def test_a_tables_unit_of_age_in_its_header_or_sidecar(tmp_path):
    touch(tmp_path, "a.nii", "b.nii")
    (tmp_path / "two.json").write_text('{"Age": {"Units": "months"}}')
    for name, header in (("one.csv", "Age (months)"), ("two.csv", "Age")):
        (tmp_path / name).write_text(f"subject,{header},image\ns,6,a.nii\ns,240,b.nii\n")
        assert study(tmp_path / name) == {"s": [("a", 0), ("b", 19.5)]}
    (tmp_path / "days.csv").write_text("subject,age_days,image\ns,950,a.nii\ns,1.200,b.nii\n")
    with refused("line 3: .*thousands of days"):
        study(tmp_path / "days.csv")


@pytest.mark.parametrize(
    ("dates", "outcome"),
    [
        (["04.03.2021", "04.04.2021", "23.01.2020"], 31),
        (["04/03/2021", "04/04/2021", "01/23/2020"], 1),
        (["04.03.2021", "04.04.2021", "01/23/2020"], "two ways"),
        (["04.03.2021", "04.04.2021", "23 Jan 2020"], "two ways"),
        (["04.03.2021", "01.23.2021", "23.01.2020"], "two ways"),
        (["2021-04-03 00:00:00", "2021-04-04 00:00:00", "23.01.2020"], "may have swapped day and month"),
    ],
)
def test_other_dates_settle_the_order_of_day_and_month(tmp_path, dates, outcome):
    files = touch(tmp_path, "a.nii", "b.nii", "c.nii")
    lines = [f"{subject},{date},{file.name}" for subject, date, file in zip("sst", dates, files, strict=True)]
    (tmp_path / "study.csv").write_text("\n".join(["subject,date,image", *lines]))
    if isinstance(outcome, str):
        with refused(outcome):
            study(tmp_path / "study.csv")
        return
    assert study(tmp_path / "study.csv")["s"] == [("a", 0), ("b", pytest.approx(outcome / 365.25))]
    years = dict(study(files, dates)[""])
    assert years["b"] - years["a"] == pytest.approx(outcome / 365.25)


def test_bids_sessions_at_one_age(tmp_path):
    for root, names in ((tmp_path / "numbered", ("10", "2")), (tmp_path / "named", ("post", "pre"))):
        sessions(root, *names)
        (root / "sub-1/sub-1_sessions.tsv").write_text("session_id\tage\n" + "".join(f"{n}\t70\n" for n in names))
    assert order(tmp_path / "numbered") == [("2", 0), ("10", 0)]
    with refused("order of its visits cannot be told"):
        order(tmp_path / "named")


@given(st.lists(st.sampled_from(["ses-1", "2", "\t", "\t", "\n", "70", "2020-01-02", "n/a", '"', "\0", "1e400"])))
def test_no_sessions_table_makes_the_study_reader_crash(tmp_path_factory, pieces):
    sessions(root := tmp_path_factory.getbasetemp() / "fuzzed sessions", "1", "2")
    (root / "sub-1/sub-1_sessions.tsv").write_text("session_id\tage\tacq_time\n" + "".join(pieces))
    try:
        assert sorted(name for name, _ in order(root)) == ["1", "2"]
    except atlasfusion.InputError as error:
        assert "sub-1" in str(error)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("sub-1/ses-1/anat/sub-1_ses-1_run-2_T1w.nii", "also holds"),
        ("sub-2/anat/sub-2_T1w.nii", "not in a ses- folder"),
    ],
)
def test_a_bids_visit_that_is_unclear(tmp_path, name, words):
    sessions(tmp_path, "1")
    touch(tmp_path, name)
    with refused(words):
        study(tmp_path)


def test_a_bids_folder_as_scans(tmp_path):
    sessions(tmp_path, "1")
    touch(tmp_path, "sub-2/anat/sub-2_T1w.nii", "sub-2/func/sub-2_bold.nii", "derivatives/x/sub-2/anat/sub-2_T1w.nii")
    assert [s.name for s in find_scans(tmp_path)] == ["sub-1_ses-1_T1w.nii.gz", "sub-2_T1w.nii"]
    assert not is_one_scan(tmp_path)
    touch(tmp_path, "other/sub-1/anat/sub-1_T2w.nii", "other/sub-1/anat/sub-1_FLAIR.nii")
    with refused(r"several contrasts \(FLAIR, T2w\)"):
        find_scans(tmp_path / "other")
