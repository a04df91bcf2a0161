import pytest

import bounded_sec as bs
from bounded_sec.files import paths

HEADER = "name,loss,probability,halving_cost\n"
CLEAN = HEADER + "Café,2500000,0.12,40000\nNA,1500000,0.3,1250.5\n007,1234,0.05,900\n"
EXPECTED = [["Café", 2.5e6, 0.12, 4e4], ["NA", 1.5e6, 0.3, 1250.5], ["007", 1234, 0.05, 900]]
GERMAN = (
    "Name;Loss;Probability;Halving cost\r\nCafé;2.500.000,00 €;0,12;40.000\r\n"
    "NA;1.500.000,00 €;0,3;1.250,5\r\n007;1.234;0,05;900\r\n"
)
AS_SAVED = {
    "clean": CLEAN,
    "mark": CLEAN.encode("utf-8-sig"),
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": GERMAN.encode("cp1252"),
    "old line ends": CLEAN.replace("\n", "\r"),
    "separate accents": CLEAN.replace("é", "e\u0301"),
    "spaces": CLEAN.replace(",", " , "),
    "separator line": "sep=;\n" + GERMAN,
    "titles and gaps": 'Risks; 2031, "draft"\nName,J. Doe\n\n' + CLEAN.replace("\n", "\n,,,\n \n"),
    "extra columns": CLEAN.replace("\n", ",owner,\n"),
    "headings": CLEAN.replace(HEADER, " NAME ,Loss (USD),Probability,Halving-Cost\n"),
    "typed": HEADER + 'Café,"$2,500,000",12%,40k\nNA,1.5M,30%,"1,250.50"\n007,"1,234",5%,900\n',
}


@pytest.mark.parametrize("form", AS_SAVED)
def test_a_file_as_people_save_it_reads_as_a_clean_one(write, targets_of, form):
    targets = targets_of(write("a.TXT", AS_SAVED[form]))
    assert targets[HEADER.strip().split(",")].to_numpy().tolist() == EXPECTED


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("cp1252", ["Größe", "São João", "m³ tank"]),
        ("cp1250", ["Łódź", "Zakład główny"]),
        ("cp1251", ["Завод"]),
        ("cp1251", ["Больница", "Школа", "Водоканал"]),
        ("cp932", ["病院", "サーバー"]),
    ],
)
def test_a_code_page_is_recognised_and_the_guess_is_told(write, targets_of, caplog, page, names):
    text = "name,loss,r\n" + "".join(f"{name},1,1\n" for name in names)
    assert targets_of(write("a.csv", text.encode(page)))["name"].tolist() == names
    assert f"was read as {page}" in caplog.text


def test_a_named_encoding_outranks_the_guess(write, targets_of, refusal):
    path = write("a.csv", "name,loss,r\nGyőr,1,1\n".encode("cp1250"))
    assert targets_of(path, encoding="cp1250")["name"].tolist() == ["Győr"]
    assert "line 2: the byte 0xf5" in refusal(path, encoding="utf-8")
    assert "encoding is 'klingon'" in refusal(path, encoding="klingon")


@pytest.mark.parametrize(
    ("rows", "loss"),
    [
        ("a;1,234;1\nb;2,5;1", 1.234),
        ("a;1,234;1\nb;2,000,000;1", 1234),
        ("a;1,234;0.5", 1234),
        ("a;1.234;0,5", 1234),
        ("a;1,234;1\nb;1.5M;1", 1234),
        ("a;1.234;0,5\nb;1.5M;1", 1234),
    ],
)
def test_other_cells_settle_the_decimal_mark(write, targets_of, rows, loss):
    assert targets_of(write("a.csv", f"name;loss;r\n{rows}"))["loss"][0] == loss


@pytest.mark.parametrize(
    "text",
    [
        'name,loss,r\na,"1,234",1',
        "name;loss;r\na;1,234;1",
        "name;loss;r\na;1.234;1",
        "name;loss;r;rate\na;1,234;0.5;0,5",
    ],
)
def test_an_ambiguous_number_is_refused_until_the_mark_is_given(write, targets_of, refusal, text):
    message = refusal(write("a.csv", text))
    assert message.startswith("a.csv, row 2, column B 'loss': loss is '1")
    assert "ambiguous" in message
    losses = {targets_of("a.csv", decimal=mark)["loss"][0] for mark in ("point", "comma")}
    assert losses == {1.234, 1234}


def test_between_commas_a_point_is_decimal(write, targets_of):
    assert targets_of(write("a.csv", "name,loss,r\na,1.234,1"))["loss"][0] == 1.234


def test_mixed_currencies_are_told(write, targets_of, caplog):
    assert targets_of(write("a.csv", "name,loss,r\na,$5,1\nb,6 EUR,1"))["loss"].tolist() == [5, 6]
    assert "'$', '€', and none was converted" in caplog.text


def test_every_fault_is_listed_once_with_its_cell(write):
    text = (
        "Register\n\nname,Impact,probability,halving_cost,flor\n"
        "a,n/a,0.1,5\n\nb,-3,12,5\nb,1,0.1,\n"
    )
    with pytest.raises(bs.ModelError) as caught:
        bs.load(write("a.csv", text), budget=1, columns={"loss": "impact"})
    found = {fault.place.split(" (")[0]: fault.problem for fault in caught.value.faults}
    expected = {
        "a.csv, row 3, column E 'flor'": "did you mean 'floor'",
        "a.csv, row 4, column B 'Impact'": "'n/a'",
        "a.csv, row 6, column B 'Impact'": "loss is -3",
        "a.csv, row 6, column C 'probability'": "write 12% or 0.12",
        "a.csv, row 7, column A 'name'": "repeated",
    }
    assert len(caught.value.faults) == len(expected)
    assert all(words in found[place] for place, words in expected.items())


@pytest.mark.parametrize(
    ("rows", "row"),
    [
        ("a,1,1\nb,2,1\nTOTAL,3,2", 4),
        ("a,1,1\nb,2,1\nGrand total:,,", 4),
        ("a,1,1\nb,2,1\nSubtotal north,3,1\nc,9,1", 4),
        ("All assets,3,1\na,1,1\nb,2,1", 2),
        ("a,1,1\nb,2,1\n,3,", 4),
    ],
)
def test_a_totals_row_is_refused(write, refusal, rows, row):
    message = refusal(write("a.csv", f"name,loss,r\n{rows}"))
    assert message.startswith(f"a.csv, row {row}, column A 'name': this looks like a totals row")


def test_neither_a_name_nor_a_sum_alone_makes_a_totals_row(write, targets_of):
    text = "name,loss,r\na,1,1\nb,2,1\nc,3,1\nTotal,50,1\nTotal Gas depot,7,1"
    assert len(targets_of(write("a.csv", text))) == 5


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("name,r,loss\na,1,$2,500,000", "row 2: the row has 5 cells and the header has 3"),
        ("name,loss,r,note\na,2,500,1,\nb,1,1,", "row 2: the row has 5 cells"),
        ('name,loss,r,note\na,1,1,"open\nb,1,1,', "row 2: a quote is left open"),
        ("name,loss,r\nÉté,1,1\n".encode() + b"\xe9,1,1", "line 3: the byte 0xe9"),
        pytest.param("name,loss,r" + "," * 20_000, "the limit is 16,384 columns", id="wide"),
        ("name,loss,r\n", "there are no targets"),
        ("\n \n", "it is empty"),
        (b"", "the file is empty"),
        (b"PK\x03\x04rest", "this is a workbook"),
    ],
)
def test_a_broken_file_is_refused_with_its_cause(write, refusal, content, words):
    assert words in refusal(write("a.csv", content))


def test_a_file_past_the_size_limit_is_refused(write, refusal):
    with write("a.csv", CLEAN).open("ab") as file:
        file.truncate(paths.MOST_MEGABYTES["CSV"] * 10**6 + 1)
    assert "the size limit for a CSV file is 200 MB" in refusal("a.csv")
