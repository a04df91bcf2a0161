import sys
import tomllib
from pathlib import Path

import pandas as pd
import pytest

import bounded_sec as bs

SAMPLE = Path(__file__).parent / "samples" / "network_v1.toml"
TARGET = '[[targets]]\nname = "a"\nloss = 5\nr = 1\n'
TARGETS = "name,loss,r\na,12,1\nb,9,1\n"


def built(*names):
    net = bs.Network(gamma=0.6)
    net.add_target("plant", 12, bs.Exponential(1.5, 2), floor=0.5, cap=6, current=3)
    net.add_target("clinic", 9, bs.Reciprocal(3), gamma=0.8)
    net.add_target("dam", 5000, bs.GordonLoebI(0.5, 0.3, 2))
    net.add_target("007", curve=bs.Exponential.from_halving(0.12, 0.7), loss_low=4, loss_high=4)
    net.add_source("agency", 10, min_spend=1, tau=0.25)
    net.connect("agency", "plant", utility=0.1, effectiveness=1.5, floor=0.1, cap=5)
    net.connect("agency", "clinic", utility=bs.LogUtility(offset=2))
    net.connect("agency", "dam", utility=bs.QuadraticUtility(0.2, 0.05))
    for name in names:
        net.add_target(name, 0.1 + 0.2, bs.GordonLoebII(1 / 3, 1.234))
        net.connect("agency", name, utility=bs.LogUtility(weight=0))
    return net


def assert_same(one, other):
    for ours, theirs in zip(one.to_tables(), other.to_tables(), strict=True):
        pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


def test_format_1_stays_readable():
    assert_same(bs.load(SAMPLE), built())


@pytest.mark.parametrize("name", ["a.toml", "a.xlsx", "folder"])
def test_a_saved_network_loads_as_it_was(tmp_path, name):
    net = built("=1+1", "'=x", "-", "NA", 'a,"b"\nc', "\x1b[31m", "_x000A_", "#N/A", "病院", "1e5")
    bs.save(net, tmp_path / name)
    assert_same(bs.load(tmp_path / name), net)


@pytest.mark.parametrize("name", ["a.toml", "a.xlsx", "folder"])
def test_no_edges_do_not_become_all_edges(tmp_path, name):
    net = bs.Network()
    net.add_source("s", 1)
    net.add_target("t", 1, bs.Exponential(1))
    bs.save(net, tmp_path / name)
    assert bs.load(tmp_path / name).to_tables()[2].empty


def test_saved_toml_has_a_version_and_no_defaults(tmp_path):
    bs.save(built(), tmp_path / "a.toml")
    content = tomllib.loads((tmp_path / "a.toml").read_text())
    assert (content["format"], content["gamma"]) == (1, 0.6)
    assert content["targets"][1] == {
        "name": "clinic",
        "loss": 9,
        "curve": "reciprocal",
        "r": 3,
        "gamma": 0.8,
    }


def test_what_cannot_be_saved_leaves_the_old_file(write):
    path, net = write("a.toml", "old"), built()
    with pytest.raises(bs.ModelError, match=r"saved as \.toml"):
        bs.save(net, "a.csv")
    net.add_source("picky", 1, constraints=lambda to: [])
    with pytest.raises(bs.ModelError, match="picky"):
        bs.save(net, path)
    assert [(p.name, p.read_text()) for p in Path().iterdir()] == [("a.toml", "old")]


def test_a_lone_table_needs_a_budget(write, refusal):
    path = write("a.csv", TARGETS)
    _, sources, edges = bs.load(path, budget="2M").to_tables()
    assert (sources["budget"].tolist(), len(edges)) == ([2e6], 2)
    assert bs.load(path, budget=0).to_tables()[1]["budget"].tolist() == [0]
    assert "--budget 2M" in refusal(path, budget=None)
    assert "budget is -1" in refusal(path, budget=-1)


def test_a_budget_is_shared_and_a_gamma_replaces_every_other(write):
    write("net/Targets.CSV", "name,loss,r,gamma\na,12,1,0.5\n")
    write("net/sources.txt", "name\tbudget\ns\t3\nt\t1\n")
    targets, sources, _ = bs.load("net", budget="8k", gamma=0.9).to_tables()
    assert (sources["budget"].tolist(), targets["gamma"].tolist()) == ([6000, 2000], [0.9])


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("edge.csv", "source,target", "unknown file 'edge.csv' (did you mean 'edges'?)"),
        ("targets.txt", TARGETS, "are both the targets"),
        ("edges.csv", "source,target\ns,a", "there are edges but no sources"),
        ("sources.csv", "name,budjet\ns,1", "'budjet': unknown column (did you mean 'budget'?)"),
    ],
)
def test_a_doubtful_folder_is_refused(write, refusal, name, content, words):
    write("net/targets.csv", TARGETS)
    write(f"net/{name}", content)
    assert words in refusal("net")


def test_toml_points_to_files_beside_it(write):
    write("net/assets.csv", "name;Impact;r\na;1.234;1\n")
    write("net/book.xlsx", {"old": [["name", "budget"]], "new": [["name", "budget"], ["s", 7]]})
    text = (
        'format = 1\ndecimal = "comma"\ntargets = "assets.csv"\n'
        'sources = { file = "book.xlsx", sheet = "new" }\n[columns]\nloss = "Impact"\n'
    )
    targets, sources, _ = bs.load(write("net/a.toml", text)).to_tables()
    assert (targets["loss"][0], sources["budget"][0]) == (1234, 7)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("format = 3", "format is 3, and this version reads format = 1"),
        ("gama = 1", "unknown key 'gama' (did you mean 'gamma'?)"),
        ("gamma = 0\n" + TARGET, "a.toml: gamma is 0"),
        ("gamma = 1,5", "not valid TOML"),
        ('[targets]\nname = "a"', "with double brackets"),
        (TARGET + TARGET + "flor = 1", "row 2 at line 5, key 'flor': unknown key (did you mean"),
        (TARGET + "cap = nan", "key 'cap': cap is nan"),
        (TARGET + "cap = true", "key 'cap': cap is True"),
        (TARGET + "cap = [1]", "key 'cap': cap is [1]"),
        (TARGET + "cap = -1", "targets row 1 at line 1, key 'cap' (target 'a'): cap is -1"),
        ('targets = "gone.csv"', "gone.csv: there is no such file"),
        ('targets = "run.py"', "it must be a .csv or .txt file"),
        ("format = 1", "there are no targets"),
    ],
)
def test_bad_toml_is_refused(write, refusal, text, words):
    assert words in refusal(write("a.toml", text))


def test_a_wrong_path_is_refused(write, refusal):
    write("assets.ods", "x")
    assert "did you mean 'assets.ods'" in refusal("asets.ods")
    assert "save it as .xlsx" in refusal("assets.ods")
    assert "give the name of a file" in refusal(None)


def test_a_python_file_is_run_but_not_as_main(write):
    write("net/its_neighbour.py", "BUDGET = 3")
    text = (
        "import bounded_sec as bs\nfrom its_neighbour import BUDGET\nnetwork = bs.Network()\n"
        "network.add_source('s', BUDGET)\nif __name__ == '__main__':\n    raise SystemExit"
    )
    search_path = list(sys.path)
    assert bs.load(write("net/a.py", text)).to_tables()[1]["budget"].tolist() == [3]
    assert sys.path == search_path


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("x = 1", "a.py: `network` is not defined"),
        ("network = 1", "`network` is a int"),
        ("\n1 / 0", "a.py, line 2: ZeroDivisionError"),
        ("def (", "SyntaxError"),
        ("raise SystemExit('no data')", "no data"),
        ("import bounded_sec as bs\nbs.Network(gamma=2)", "a.py, line 2: gamma is 2"),
    ],
)
def test_a_python_file_that_fails_is_bad_input(write, refusal, text, words):
    assert words in refusal(write("a.py", text))


@pytest.mark.parametrize("budget", ["00,000", ".5M", ",500,000", "0k", "0,000"])
def test_a_budget_that_a_shell_has_cut_is_refused(write, refusal, budget):
    assert "single quotes" in refusal(write("a.csv", "name,loss,r\na,5,1"), budget=budget)


@pytest.mark.parametrize(("budget", "warned"), [("$5", True), ("5 EUR", False), ("5", False)])
def test_a_budget_in_another_currency_draws_a_warning(write, caplog, budget, warned):
    bs.load(write("a.csv", "name,loss,r\na,€5,1"), budget=budget)
    assert ("none was converted" in caplog.text) == warned


def test_a_row_with_only_a_name_gets_one_fault(write, refusal):
    message = refusal(write("a.csv", "name,loss,probability,halving_cost\nIT,,,\na,5,1%,2\n"))
    assert "row 2: the row has only a name" in message
    assert "empty or NaN" not in message


def test_an_unknown_source_makes_no_other_edge_repeated(write, refusal):
    write("n/targets.csv", "name,loss,r\na,5,1\nb,5,1")
    write("n/sources.csv", "name,budget\ns,1")
    write("n/edges.csv", "source,target\nnobody,b\ns,a")
    assert "repeated" not in refusal("n")
