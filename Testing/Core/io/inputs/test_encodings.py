"""Short tables with accents, as Excel and other programs save them. No name is misread in silence."""

import pytest

from atlasfusion.io.formats.label_names import find_name_table
from Core.io.samples import refused

NAMES = ["Hémisphère", "Ösophagus", "Coração", "Højre nyre", "Wątroba", "Печень", "肝"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
@pytest.mark.parametrize(("file", "text"), [("labels.csv", "label\tname\n1\t{}\n"), ("a.ctbl", "1 {} 1 2 3 255")])
def test_unicode_is_read_exactly(tmp_path, encoding, file, text):
    for name in NAMES:
        (tmp_path / file).write_text(text.format(name), encoding)
        assert find_name_table(tmp_path).structures[1].name == name


@pytest.mark.parametrize(
    ("name", "encoding"),
    [("Coração", "cp1252"), ("Mozeček", "cp1250"), ("Печень", "cp1251"), ("肝脏", "gbk"), ("Hígado", "mac-roman")],
)
def test_no_old_code_page_is_guessed(tmp_path, name, encoding):
    (tmp_path / "labels.csv").write_text(f"label,name\n1,{name}\n", encoding)
    with refused(r"line 2.*UTF-8"):
        find_name_table(tmp_path)
