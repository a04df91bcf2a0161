"""Each check fails where its claim is false, and the paper's misprints are shown to be such."""

from itertools import islice

import numpy as np
import pytest

import bounded_sec as bs
from bounded_sec.model.network import form_of
from bounded_sec.paper import case_study, claims
from bounded_sec.paper.claims import five_steps, four_steps
from tests.networks import one_source


def run(steps, rounds):
    return list(islice(steps, rounds))


@pytest.mark.parametrize(
    ("build", "file"), [(case_study.op_a, "case_study"), (case_study.op_b, "case_study_op_b")]
)
def test_the_case_study_is_the_one_in_problems(build, file, pytestconfig):
    shipped = bs.load(pytestconfig.rootpath / "problems" / f"{file}.toml")
    for ours, theirs in zip(build().to_tables(), shipped.to_tables(), strict=True):
        assert ours.equals(theirs)


def test_the_measures_have_their_closed_forms_at_gamma_1():
    nets = [one_source([4, 2], 3, r=2)]
    assert claims.lemma_1(nets).margin == pytest.approx(1, rel=1e-4)
    assert claims.lemma_2(nets).margin == pytest.approx(1, rel=1e-2)
    assert claims.proposition_1(nets).margin == pytest.approx(np.log(2), rel=1e-4)
    assert claims.proposition_2(nets).margin == pytest.approx(0.01 * np.log(2) / 2, rel=1e-2)


@pytest.mark.parametrize(
    ("check", "net"),
    [
        (claims.lemma_2, one_source([5, 12], 3, r=2)),
        (claims.proposition_1, one_source([12, 5], 3, r=2, caps=[1])),
        (claims.proposition_2, one_source([12, 5], 3, r=2, caps=[0.5])),
        (claims.proposition_3, one_source([12, 5], 3, r=0.1, gamma=0.6)),
    ],
)
def test_a_claim_fails_without_its_assumptions(check, net):
    claim = check([net])
    assert claim.margin < 0
    assert not claim.holds


def test_lemma_1_fails_on_a_flat_curve():
    net = one_source([], 3)
    net.add_target("flat", 1, bs.GordonLoebII(v=1, alpha=1))
    assert not claims.lemma_1([net]).holds


def test_an_uncertified_solve_confirms_nothing(monkeypatch):
    one_round = bs.ADMM("compiled", max_rounds=1)
    monkeypatch.setattr(claims, "solve", lambda net, _, tol: bs.solve(net, one_round, tol=tol))
    assert not claims.proposition_1([case_study.op_a()]).holds


def test_the_steps_as_printed_neither_solve_op_b_nor_match_algorithm_1():
    net, eta = case_study.op_b(), case_study.ETA
    printed = run(five_steps(form_of(net), eta, power=2), 400)
    assert not claims.proposition_4(net, printed[-1]).holds
    assert not claims.proposition_5(printed[:1], four_steps(form_of(net), eta)).holds


@pytest.mark.parametrize("eta", [0.3, 2])
def test_the_corrected_steps_match_algorithm_1_at_any_eta(eta):
    form = form_of(case_study.op_b())
    assert claims.proposition_5(run(five_steps(form, eta), 20), four_steps(form, eta)).holds


def test_equation_10_as_printed_has_the_right_sign_and_the_wrong_size():
    gamma, h_j, h_i = 0.6, 1.5, 1.5 + 1.386689452
    numerator = (h_i**gamma - 1) * np.log(h_i) - (h_j**gamma - 1) * np.log(h_j)
    factor = gamma - 1 - gamma * h_i**gamma
    ours = bs.analysis.threshold_sensitivity(case_study.op_a(), "target-1", "target-3")
    assert numerator / (factor / h_i) == pytest.approx(ours)
    assert numerator / (factor * h_i) == pytest.approx(-0.188, abs=5e-4)


def test_equal_slopes_make_tau_change_nothing():
    targets, sources, edges = case_study.op_b().to_tables()
    net = bs.Network.from_tables(targets, sources, edges.assign(utility=0.1))
    without, with_utilities = bs.analysis.sweep(net, tau=[0, 1]).received.to_numpy()
    assert with_utilities == pytest.approx(without, abs=1e-4)
