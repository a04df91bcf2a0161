import datetime
import zipfile

import openpyxl
import pytest

import bounded_sec as bs
from bounded_sec.files import paths, workbook

TARGETS = [["name", "loss", "r"], ["a", 12, 1.5], ["b", "$9,000", 1]]
SOURCES = [["Name", "Budget"], ["s", "2M"], ["t", 4]]
EDGES = [["source", "target"], ["s", "a"], ["t", "b"]]
SHEET = "xl/worksheets/sheet1.xml"


def edit(path, part, old, new):
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    assert old in parts[part]
    parts[part] = parts[part].replace(old, new)
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            archive.writestr(name, text)


def with_formula(write, stored):
    path = write("a.xlsx", {"x": [["name", "loss", "r", "cap"], ["a", 1, 1, "=2*3"]]})
    edit(path, SHEET, '<c r="D2"><f>2*3</f><v />', stored)
    return path


def test_three_sheets_make_a_network(write):
    sheets = {"Read me": [["hello"]], "Edges": EDGES, "TARGETS ": TARGETS, "sources": SOURCES}
    targets, sources, edges = bs.load(write("a.xlsx", sheets)).to_tables()
    assert targets["loss"].tolist() == [12, 9000]
    assert sources["budget"].tolist() == [2e6, 4]
    assert edges[["source", "target"]].to_numpy().tolist() == EDGES[1:]


def test_a_register_is_found_on_any_sheet_and_anywhere_on_it(write, targets_of):
    shifted = [["Register"], [], *([None, *row] for row in TARGETS), [None] * 6 + ["aside"]]
    path = write("a.xlsx", {"Cover": [["Name", "Jo"]], "Resources": [["x"]], "Risks": shifted})
    assert targets_of(path)["name"].tolist() == ["a", "b"]


def test_two_registers_need_a_choice(write, targets_of, refusal):
    path = write("a.xlsx", {"2030": TARGETS, "2031": TARGETS[:2]})
    assert "'2030', '2031' could each be the targets" in refusal(path)
    assert len(targets_of(path, sheet="2031")) == 1
    assert "there is no sheet 'next'" in refusal(path, sheet="next")


@pytest.mark.parametrize("title", ["edge", "egdes", "edges (2)"])
def test_a_misspelt_edges_sheet_does_not_connect_everything(write, refusal, title):
    path = write("a.xlsx", {"targets": TARGETS, "sources": SOURCES, title: EDGES})
    assert f"unknown sheet '{title}' (did you mean 'edges'?)" in refusal(path)


def test_a_fault_names_its_sheet_row_and_column(write, refusal):
    sheets = {"targets": TARGETS, "sources": SOURCES, "edges": [*EDGES, [], ["s", "c"]]}
    assert refusal(write("a.xlsx", sheets)).startswith(
        "a.xlsx, sheet 'edges', row 5, column B 'target' (edge 's' -> 'c'): there is no target 'c'"
    )


@pytest.mark.parametrize(
    ("cell", "words"),
    [
        ("=2*3", "a formula with no stored value"),
        ("#REF!", "the spreadsheet error #REF!"),
        (datetime.date(2031, 5, 1), "the date or time 2031-05-01"),
        (True, "True; it must be a number"),
        ("1,234", "'1,234'; it is ambiguous"),
    ],
)
def test_a_cell_without_a_number_is_never_taken_as_empty(write, refusal, cell, words):
    path = write("a.xlsx", {"x": [["name", "loss", "r", "cap"], ["a", 1, 0.5, cell]]})
    assert refusal(path).startswith(f"a.xlsx, sheet 'x', row 2, column D 'cap': cap is {words}")


@pytest.mark.parametrize(
    ("stored", "cap"),
    [('<c r="D2"><f>2*3</f><v>6</v>', 6), ('<c r="D2" t="str"><f>""</f><v></v>', float("inf"))],
)
def test_a_formula_gives_its_stored_value(write, targets_of, stored, cap):
    assert targets_of(with_formula(write, stored))["cap"][0] == cap


def test_a_stored_zero_counts_only_if_it_was_calculated(write, targets_of, refusal):
    path = with_formula(write, '<c r="D2"><f>0*3</f><v>0</v>')
    assert "no stored value" in refusal(path)
    edit(path, "xl/workbook.xml", 'fullCalcOnLoad="1"', "")
    assert targets_of(path)["cap"][0] == 0


def test_cells_read_as_they_are_shown(write, targets_of, refusal):
    path = write("a.xlsx", {"x": [["name", "loss", "r"], [7, 1, 0.25], [1.1, 1, 1], ["NA", 1, 1]]})
    book = openpyxl.load_workbook(path)
    book.active["A2"].number_format, book.active["C2"].number_format = "000", "0%"
    book.save(path)
    assert targets_of(path)["name"].tolist() == ["007", "1.1", "NA"]
    assert targets_of(path)["r"][0] == 0.25
    assert "shown as a percentage" in refusal(
        path, columns={"cap": "r", "r": "loss", "loss": "loss"}
    )


@pytest.mark.parametrize("stated", ["A1:A1", "A1:XFD1048576"])
def test_the_size_that_a_sheet_states_is_not_trusted(write, targets_of, stated):
    path = write("a.xlsx", {"x": TARGETS})
    edit(path, SHEET, 'ref="A1:C3"', f'ref="{stated}"')
    assert len(targets_of(path)) == 2


def test_the_limits_count_what_is_unpacked(write, refusal, monkeypatch):
    path = write("a.xlsx", {"x": TARGETS})
    monkeypatch.setattr(workbook, "MOST_CELLS", 8)
    assert "too large; the size limit is" in refusal(path)
    monkeypatch.setitem(paths.MOST_MEGABYTES, "workbook", 1)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", bytes(2_000_000))
    assert "2.0 MB unpacked" in refusal(path)


def test_a_damaged_workbook_is_refused(write, refusal):
    assert "cannot be read as a workbook" in refusal(write("b.xlsx", "name,loss"))
    path = write("a.xlsx", {"x": TARGETS})
    edit(path, SHEET, "</sheetData>", "")
    assert "cannot be read as a workbook" in refusal(path)


def formatted(write, heading, value, number_format):
    path = write("a.xlsx", {"x": [["name", "loss", heading, "halving_cost"], ["a", 9, value, 1]]})
    book = openpyxl.load_workbook(path)
    book.active["C2"].number_format = number_format
    book.save(path)
    return path


@pytest.mark.parametrize("heading", ["probability", "Probability (%)"])
@pytest.mark.parametrize(
    ("value", "number_format", "shown"),
    [
        (0.5, '0.0"%"', 0.005),
        (0.5, r"0.0\%", 0.005),
        (7, r'[Blue]0\ "%";[Red]-0', 0.07),
        (12, r"\%0", 0.12),
        (0.12, "0.0%_)", 0.12),
        (0.12, '0.0%_);(0.0%);"-"', 0.12),
        (0.12, '0% "a year"', 0.12),
    ],
)
def test_a_percentage_is_what_the_cell_shows(
    write, targets_of, heading, value, number_format, shown
):
    assert targets_of(formatted(write, heading, value, number_format))["probability"][0] == shown


def test_a_percent_sign_that_is_not_shown_changes_nothing(write, targets_of):
    assert targets_of(formatted(write, "probability", 0.5, "0.0_%"))["probability"][0] == 0.5


def test_hidden_and_merged_cells_draw_a_warning(write, targets_of, caplog):
    rows = [["name", "loss", "r", "cap", "owner"], *([name, 1, 1, 5, "x"] for name in "abcde")]
    path = write("a.xlsx", {"cover": [["Title"]], "x": rows})
    book = openpyxl.load_workbook(path)
    book["x"].row_dimensions[5].hidden = book["x"].column_dimensions["B"].hidden = True
    book["x"].merge_cells("D2:D4")
    book["x"].merge_cells("E2:E6")
    book.save(path)
    assert targets_of(path)["cap"].tolist() == [5, float("inf"), float("inf"), 5, 5]
    assert "hidden rows are read like the others: 5;" in caplog.text
    assert "column B 'loss' is hidden" in caplog.text
    assert "column D 'cap' has merged cells in rows 2, 3, 4." in caplog.text
    assert "column E" not in caplog.text


def test_strict_open_xml_is_read(write, targets_of):
    path = write("a.xlsx", {"x": TARGETS})
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name).decode() for name in archive.namelist()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in parts.items():
            for usual in ("spreadsheetml/2006/main", "officeDocument/2006/relationships"):
                strict = f"purl.oclc.org/ooxml/{usual.replace('2006/', '')}"
                text = text.replace(f"schemas.openxmlformats.org/{usual}", strict)
            archive.writestr(name, text.replace("<workbook ", '<workbook conformance="strict" '))
    assert targets_of(path)["loss"].tolist() == [12, 9000]
