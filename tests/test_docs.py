"""Every example in the README and the docs runs, and every link between them leads somewhere.

Python blocks of a page share one namespace. Each ``$ bounded-sec`` line of a console block must
end with status 0. A TOML or CSV block that starts with ``# file: NAME`` is written to that file.
"""

import re
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from typer.testing import CliRunner

from bounded_sec.cli import app

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```(\w+)\n(.*?)^```", re.MULTILINE | re.DOTALL)
ADDITION = re.compile(r"# at the end of (\S+)\n")
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_commands(text):
    for line in text.replace("\\\n", "").splitlines():
        if line.startswith("$ bounded-sec "):
            words = shlex.split(line, comments=True)[2:]
            done = CliRunner().invoke(app, words, catch_exceptions=False)
            assert done.exit_code == 0, f"{line}\n{done.stderr}"


@each_page
def test_examples_run(page, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "problems", tmp_path / "problems")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT))
    plt.switch_backend("agg")
    namespace = {"__name__": "__main__"}
    for language, text in BLOCK.findall(page.read_text(encoding="utf-8")):
        if named := re.match(r"# file: (\S+)\n", text):
            Path(named[1]).write_text(text[named.end() :], encoding="utf-8")
        elif language == "python" and not ADDITION.match(text):
            exec(compile(text, page.name, "exec"), namespace)
        elif language == "console":
            run_commands(text)
    plt.close("all")


def test_a_new_curve_is_one_class(tmp_path):
    blocks = BLOCK.findall((ROOT / "docs/architecture.md").read_text(encoding="utf-8"))
    (addition,) = [found for _, text in blocks if (found := ADDITION.match(text))]
    shutil.copytree(ROOT / "bounded_sec", tmp_path / "bounded_sec")
    with (tmp_path / addition[1]).open("a", encoding="utf-8") as source:
        source.write(addition.string)
    (tmp_path / "n.csv").write_text("name,loss,curve,v,beta\na,16,power,0.5,2\nb,2,power,0.5,2\n")
    # The marginal values 16 / (1 + a)^3 and 2 / (1 + b)^3 meet at a = 3 and b = 1.
    script = """if True:
        import bounded_sec as bs
        bs.save(bs.load("n.csv", budget=4), "n.toml")
        for method in "interior", "central":
            print(*bs.solve(bs.load("n.toml"), method).targets["received"].round(3))
    """
    done = subprocess.run([sys.executable, "-c", script], cwd=tmp_path, capture_output=True)
    assert done.stdout.split() == [b"3.0", b"1.0"] * 2, done.stderr


@each_page
def test_links_lead_somewhere(page):
    prose = BLOCK.sub("", page.read_text(encoding="utf-8"))
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        linked = page.parent / path if path else page
        assert linked.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]
