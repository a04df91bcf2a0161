import pandas as pd
import pytest
from matplotlib.image import imread

from bounded_sec.paper import claims, figures
from tests import pooled

FIGURES = ("figure_1a", "figure_1b", "figure_2a", "figure_2b", "water_filling")
CLAIMS = ["Lemma 1", "Lemma 2", *(f"Proposition {n}" for n in range(1, 6))]


def test_it_writes_the_figures_their_numbers_and_the_claims(run, tmp_path):
    result, folder = run("paper", "--out", "new/folder"), tmp_path / "new" / "folder"
    assert result.exit_code == 0, result.output
    assert all(imread(folder / f"{name}.png").std() > 0.05 for name in FIGURES)
    *numbers, checked = (
        pd.read_csv(folder / f"{n}.csv", index_col=0) for n in (*FIGURES, "claims")
    )
    received, losses, rounds, by_tau, levels = numbers
    for gamma, amounts in pooled.RECEIVED.items():
        assert list(received.loc[gamma]) == pytest.approx(amounts)
        assert losses.loc[gamma, "true_loss"] == pytest.approx(pooled.TRUE_LOSS[gamma])
    optimum = pooled.OP_B[0.25][0]
    assert list(rounds.iloc[-1, :2]) == pytest.approx([optimum] * 2, rel=1e-5)
    for tau in (0, 0.5, 1):
        assert list(by_tau.loc[tau].iloc[:3]) == pytest.approx(pooled.OP_B[tau], abs=2e-5)
    assert list(levels.loc[14]) == pytest.approx(pooled.RECEIVED[0.6])
    assert list(checked.index[checked["holds"] & (checked["margin"] > 0)]) == CLAIMS
    assert all(claim in result.stdout for claim in CLAIMS)


def test_a_failed_claim_or_an_uncertified_figure_is_named(run, monkeypatch):
    table = pd.DataFrame([claims.Claim("Lemma 9", "Up is down", "", -1.0, "above")])
    table = table.set_index("claim").assign(margin=-1.0, holds=False)
    first = next(figures.exhibits())._replace(statuses={"optimal", "round_limit"})
    monkeypatch.setattr(claims, "check_claims", lambda: table)
    monkeypatch.setattr(figures, "exhibits", lambda: [first])
    result = run("paper", "--out", ".")
    assert (result.exit_code, "FAILS" in result.stdout) == (1, True)
    assert "not confirmed: figure_1a, Lemma 9" in result.stderr


def test_a_file_in_the_way_is_bad_input(run, tmp_path):
    (tmp_path / "taken").write_text("mine")
    result = run("paper", "--out", "taken")
    assert (result.exit_code, (tmp_path / "taken").read_text()) == (2, "mine")
    assert "the folder cannot be made" in result.stderr
