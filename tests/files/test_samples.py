"""Registers in the layouts that people keep. The answers come from a closed form or every set."""

import json
import shlex
from pathlib import Path

import pytest

REGISTERS = Path(__file__).parent / "samples" / "registers"
# The budget, the least true loss, what is bought, and the mappings that read the file by hand.
ANSWERS = {
    "rates.csv": (
        *(200_000, 142_171.94, ""),
        "name=threat frequency=events_per_year loss_min=min_loss loss_max=max_loss",
    ),
    "before_after.csv": (
        *(100_000, 1_093_870, "Call-back checks, Access reviews, Supplier audits"),
        "name=B probability=C loss=D control=E control_cost=F probability_after=G loss_after=H",
    ),
    "three_point.csv": (
        *(100_000, 694_082),
        "Offline backups, Call-back checks, Disk encryption, Traffic scrubbing, Second feed",
        "name=risk probability=probability loss_min=cost_min_k loss_likely=cost_likely_k "
        "loss_max=cost_max_k control=mitigation control_cost=mitigation_cost_k reduction=reduction",
    ),
    "estimates.xlsx": (
        *(300_000, 1_122_553.82, ""),
        "name=Asset+Threat 'frequency=Frequency per year' 'loss_low=Low (5%)' "
        "'loss_high=High (95%)' 'loss_likely=Most likely'",
    ),
    "sle_aro.csv": (
        *(50_000, 71_315, "Call-back checks, Access reviews, Traffic scrubbing"),
        "name=Threat loss=SLE frequency=ARO control=Safeguard 'control_cost=Annual cost' "
        "'frequency_after=ARO after'",
    ),
    "catalogue": (
        *(150_000, 1_140_508.80),
        "Offline backups, Supplier audits, Traffic scrubbing, Second feed",
        "",
    ),
}
OPTIONS = {
    "rates.csv": "--halving-cost 25%",
    "estimates.xlsx": "--halving-cost 25%",
    "three_point.csv": "--scale loss=1000 --scale control_cost=1000",
}


def check(done, name):
    assert done.exit_code == 0, done.stderr
    plan, (_, loss, bought, _) = json.loads(done.stdout), ANSWERS[name]
    assert plan["true_loss"] == pytest.approx(loss, rel=1e-6)
    assert ", ".join(row["name"] for row in plan.get("controls", ()) if row["bought"]) == bought


@pytest.mark.parametrize("name", [name for name in ANSWERS if ANSWERS[name][3]])
def test_a_register_is_read_by_its_mappings(run, name):
    words = [word for pair in shlex.split(ANSWERS[name][3]) for word in ("--column", pair)]
    words += ["--budget", ANSWERS[name][0], *OPTIONS.get(name, "").split()]
    check(run("solve", REGISTERS / name, *words, "--json"), name)


@pytest.mark.parametrize("name", ANSWERS)
def test_the_error_gives_a_command_that_leads_to_the_plan(run, name):
    refused = run("solve", REGISTERS / name, "--budget", ANSWERS[name][0])
    assert refused.exit_code == 2
    program, *words = shlex.split(refused.stderr.splitlines()[-1])
    assert (program, run(*words).exit_code) == ("bounded-sec", 0)
    done = run("solve", "plan.toml", "--json")
    check(done, name)
    assert ("Warning: assumed: " in done.stderr) == ("--halving-cost" in OPTIONS.get(name, ""))


def test_ratings_keep_their_order_and_a_score_is_no_money(run):
    made = run("new", "plan.toml", "--from", REGISTERS / "ratings.csv", "--budget", "200k")
    assert "columns left out of targets: D 'Current', E 'Owner'" in made.stdout
    done = run("solve", "plan.toml", "--json")
    received = {row["name"]: row["received"] for row in json.loads(done.stdout)["targets"]}
    order = ["Denial of service", "Ransomware", "Lost laptop", "Supplier breach"]
    order += ["Cloud misconfiguration", "Power failure"]
    assert sorted(received, key=received.get, reverse=True)[:6] == order
    assert done.stderr.count("Warning: assumed: ") == 3
