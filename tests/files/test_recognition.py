"""``new --from`` on invented registers. Each states its risks' expected losses in closed form."""

import logging
import math
import shlex
import tomllib
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import bounded_sec as bs
from bounded_sec.files.networks import Changes, read_network
from bounded_sec.files.recognition.describe import describe_register
from bounded_sec.model.estimates import estimates_of
from bounded_sec.model.network import table_of


def interval_mean(low, high):
    return math.sqrt(low * high) * math.exp((math.log(high / low) / 3.2897072539) ** 2 / 2)


def described(register, **settings):
    account = describe_register(Path("plan.toml"), Path(register), budget="100k", **settings)
    return bs.load("plan.toml"), tomllib.loads(Path("plan.toml").read_text("utf-8")), account


def expected_losses(net):
    targets = table_of(net, "targets")
    found = estimates_of(targets)
    return dict(zip(targets.names, found.loss * found.attempts * found.probability, strict=True))


def measures(net):
    """By control, its cost and the share of each risk that it leaves."""
    tables, kept = net.tables, {}
    for row in tables["effects"].itertuples():
        shares = kept.setdefault(row.control, {})
        shares[row.target] = round(shares.get(row.target, 1) * (1 - row.reduction), 9)
    return {row.name: (row.cost, kept[row.name]) for row in tables["controls"].itertuples()}


# In each of these the expected losses are 20,000 for Fire and 150,000 for Fraud.
SIZES = {
    "German": "Nr.;Risiko;Eintrittswahrscheinlichkeit;Schadenshöhe (TEUR)\n1;Fire;0,1;200\n"
    "2;Fraud;0,3;500",
    "French": "Scénario;Propriétaire;Probabilité (%);Perte estimée (k€)\nFire;Jo;10;200\n"
    "Fraud;Al;30;500",
    "Spanish": "Código,Riesgo,Frecuencia anual,Pérdida por evento\nR1,Fire,0.1,200000\n"
    "R2,Fraud,3,50000",
    "money beside scores": "RiskID,Risk,BaselineProbability,FinancialImpactUSD,Likelihood,Impact\n"
    "R1,Fire,0.1,200000,2,4\nR2,Fraud,0.3,500000,4,5",
    "asset value": "Threat,Asset Value,EF (%),ARO\nFire,$1M,20,0.1\nFraud,$100k,50,3",
    "attempts": "scenario,tef_min,tef_ml,tef_max,vulnerability,lm_min,lm_ml,lm_max\n"
    "Fire,0,1,2,0.1,100000,150000,500000\nFraud,4,5,12,0.5,20000,45000,100000",
    "forms of loss": "Scenario,LEF,Primary loss,Secondary loss,Secondary loss probability\n"
    "Fire,0.1,100000,500000,20%\nFraud,3,50000,,",
    "a group's heading": "Risk,Chance,Loss (kEUR),,\n,,Min,Expected,Max\nFire,10%,100,150,500\n"
    "Fraud,30%,200,450,1000",
    "a scale in the title": "All amounts in $ millions\n\nTitle,Likelihood,Impact\nFire,10%,0.2\n"
    "Fraud,30%,0.5",
    "a row of units": "Hazard,Frequency,Damage\n,1/year,lakh\nFire,0.1,2\nFraud,0.3,5",
    "every x years": "Risiko;Häufigkeit (alle x Jahre);Schaden\nFire;10;200000\nFraud;4;600000",
    "a loss per hour": "Risk,Frequency,Downtime (hours),Loss per hour\nFire,0.1,10,20000\n"
    "Fraud,3,2,25000",
    "ranges by letter": "scenario,lef_l,lef_ml,lef_h,lm_l,lm_ml,lm_h\n"
    "Fire,0.05,0.1,0.15,100000,150000,500000\nFraud,1,3,5,20000,45000,100000",
    "a range of secondary chances": "Scenario,LEF,Primary loss,SLEF min,SLEF ML,SLEF max,Secondary "
    "loss\nFire,0.1,100000,10%,20%,30%,500000\nFraud,3,40000,0%,10%,20%,100000",
    "fines": "Risk,Probability,Direct loss,Fines\nFire,10%,200000,0\nFraud,30%,100000,400000",
    "controls in place": "Risk,Inherent likelihood,Impact,Existing controls,Residual likelihood\n"
    "Fire,50%,200000,Alarm,10%\nFraud,90%,500000,Audit,30%",
    "a return period": "Event,Return period (years),Loss\nFire,10,200000\nFraud,4,600000",
    "a rate as likelihood": "Risk,Likelihood,Cost\nFire,0.1,200000\nFraud,2.5,60000",
    "monthly": "Risk,Incidents per month,Cost per incident\nFire,1,1666.66666667\nFraud,10,1250",
    "an expected loss alone": "Risk name,Annualized Loss Expectancy\nFire,20k\nFraud,150k",
    "a product": "Risk,Initial risk,Likelihood,Likely initial risk\nFire,200000,10%,20000\n"
    "Fraud,500000,30%,150000",
    "inherent and residual": "Risk,Residual probability,Residual loss,Inherent probability,"
    "Inherent loss\nFire,5%,100k,10%,200k\nFraud,10%,100k,30%,500k",
    "no header": "1,Fire,0.1,200000\n2,Fraud,0.3,500000",
    "a loss and its interval": "Risk,Chance,loss,loss_low,loss_high\nFire,0.1,200000,9000,900000\n"
    "Fraud,0.3,500000,9000,900000",
    "amounts alone": "Fire,$20000\nFraud,$150000",
    "unknown headings": "Ryzyko;Szansa;Strata\nFire;10%;200 000\nFraud;30%;500 000",
    "thousands with a point": "Risiko;Wahrscheinlichkeit;Schaden\nFire;10%;200.000\n"
    "Fraud;30%;500.000",
    "negative losses": "Scenario,Probability,Loss_USD\nFire,10%,-$200000\nFraud,30%,-$500000",
    "a range from 0": "Risk,Probability,Min loss,Max loss\nFire,0.1,0,400000\nFraud,0.3,0,1000000",
    "letters as headings": "Risk,C,P,Loss,Loss\nFire,x,0.1,200000,1\nFraud,y,0.3,500000,1",
    "look-alikes of ours": "Risk,Floor,Cap,Gama,probability,loss\nFire,3,no,x,0.1,200000\n"
    "Fraud,1,yes,y,0.3,500000",
    "fractions": "Risk,Likelihood,Impact\nFire,1/10,200000\nFraud,30/100,500000",
    "a year that is no span": "Risk,Probability FY25 year end,Loss\nFire,10%,200000\n"
    "Fraud,30%,500000",
    "a heading that explains": "Risk,ARO (0.1 = once in 10 years),SLE\nFire,0.1,200000\n"
    "Fraud,3,50000",
    "T and O": "Risk,T/O,Probability,Impact\nFire,T,10%,200000\nGain,O,5%,9000\nFraud,T,30%,500000",
    "a history": "Risk,Incidents (last 5 years),Total losses (last 5 years)\nFire,1,100000\n"
    "Fraud,15,750000",
    "quarterly": "Risk,Events per quarter,Cost each time\nFire,0.5,10000\nFraud,2,18750",
    "an average": "Risk,Frequency (5-year average),Loss\nFire,0.1,200000\nFraud,3,50000",
    "a chance each month": "Risk,Monthly probability,Loss\nFire,1%,166666.6667\nFraud,25%,50000",
    "rates in words": "Risk,How often,Loss\nFire,every 10 years,200k\nFraud,5 per month,2500",
    "six forms of loss": "Scenario,LEF,Productivity loss,Response cost,Replacement cost,Fines,"
    "Reputation damage\nFire,0.1,100000,20000,50000,0,30000\nFraud,3,1000,45000,0,3000,1000",
    "a share of revenue": "Risk,Probability,Impact (% of revenue),Revenue\nFire,10%,2%,10M\n"
    "Fraud,30%,5%,10M",
    "three rows of headings": "Risk,Before,,,,Owner\n,Probability,Loss,,,\n,,Min,Likely,Max,\n"
    "Fire,0.1,100000,150000,500000,a\nFraud,0.3,200000,450000,1000000,b",
    "an opportunity by type": "Type,Title,Probability,Cost impact\nThreat,Fire,10%,200000\n"
    "Opportunity,Early finish,50%,90000\nThreat,Fraud,30%,500000",
    "another table below": "Risk,Probability,Loss\nFire,10%,200000\nFraud,30%,500000\n\n"
    "Control,Effectiveness,Cost\nHose,50%,8000",
    "titles, totals and gaps": "Register\nVersion,3\nRisk,Probability,Loss,Owner\nOperations,,,\n"
    "Fire,10%,200000,a\nFlood,TBD,300000,b\nFraud,30%,500000,c\nWindfall,50%,-90000,d\n"
    "Total,,910000,\nChecked in May,,,",
}


@pytest.mark.parametrize("layout", SIZES)
def test_the_size_of_each_risk_is_found(write, layout):
    net, file, _ = described(write("a.csv", SIZES[layout]))
    assert expected_losses(net) == pytest.approx({"Fire": 20_000, "Fraud": 150_000})
    assert file["assumed"] == ["halving_cost"]


def test_intervals_are_found_in_columns_and_in_cells(write):
    text = "Event name,Prob. event will happen (annual),90% CI lower bound,90% CI upper bound\n"
    net = described(write("a.csv", f"{text}Fire,10%,50000,200000\nFraud,20%,1000,9000"))[0]
    assert expected_losses(net)["Fire"] == pytest.approx(0.1 * interval_mean(5e4, 2e5))
    Path("plan.toml").unlink()
    net = described(write("b.csv", "Risk,Chance,Impact\nFire,1 in 10,$50k-$200k\nFraud,0%,$9k"))[0]
    assert expected_losses(net) == pytest.approx(
        {"Fire": 0.1 * interval_mean(5e4, 2e5), "Fraud": 0}
    )


# In each of these Sprinklers cost 8,000 and leave a quarter of Fire.
MEASURES = {
    "German": "Risiko;Wahrscheinlichkeit;Schaden;Maßnahme;Maßnahmenkosten (T€);Restrisiko\n"
    "Fire;10%;200.000 €;Sprinklers;8;5.000 €\nFraud;30%;500.000 €;;;",
    "French": "Risque;Probabilité brute;Impact brut;Mesure;Coût;Probabilité résiduelle;"
    "Impact résiduel\nFire;10%;200000;Sprinklers;8000;5%;100000\nFraud;30%;500000;-;-;-;-",
    "Spanish": "Riesgo,Probabilidad,Pérdida,Salvaguarda,Coste anual,Eficacia (%)\n"
    "Fire,0.1,200000,Sprinklers,8000,75\nFraud,0.3,500000,,,",
    "twins": "Risk,Probability,Impact,Response,Action,Response cost,Probability,Impact\n"
    "Fire,0.1,200000,Mitigate,Sprinklers,8000,0.05,100000\nFraud,0.3,500000,Accept,,,,",
    "expected losses": "Threat,ALE before,Existing controls,Countermeasure,Cost,ALE after\n"
    "Fire,20000,Alarm,Sprinklers,8000,5000\nFraud,150000,Audit,,,",
    "two reductions": "Risk,ARO,SLE,Control,Setup cost,Annual cost,Frequency reduction,"
    "Impact reduction\nFire,1,20000,Sprinklers,5000,3000,0.5,0.5\nFraud,3,50000,,,,,",
    "ranges": "title,pre_probability,pre_cost_min,pre_cost_ml,pre_cost_max,mitigation_description,"
    "mitigation_cost,post_probability,post_cost_min,post_cost_ml,post_cost_max\n"
    "Fire,0.1,1000,1500,5000,Sprinklers,8000,0.05,500,1000,1500\nFraud,0.3,200,450,1000,,,,,,",
    "after first": "Impact,Likelihood,Measure,Ausgabe,Impact,Likelihood,Risk\n"
    "100000,5%,Sprinklers,8000,200000,10%,Fire\n,,,,500000,30%,Fraud",
    "multipliers": "risk,annual_rate,mean_loss,control,control_cost,frequency_multiplier,"
    "loss_multiplier\nFire,2,9000,Sprinklers,8000,0.5,0.5\nFraud,1,500,,,,",
    "a saving": "Risk,Probability,Loss (k$),Control,Cost to fix low,Cost to fix high,Loss avoided\n"
    "Fire,10%,200,Sprinklers,6000,10000,$15000\nFraud,30%,500,,,,",
    "further measures below": "Risk,Probability,Loss,Measure,Price,Reduction\n"
    "Fire,0.1,200000,Drills,900,5%\n,,,Sprinklers,8000,75%\nFraud,0.3,5000,,,",
    "once and monthly": "Risk,ALE,Control,Initial cost,Monthly cost,Residual risk (%)\n"
    "Fire,20000,Sprinklers,5000,250,25\nFraud,900,,,,",
    "a lifetime": "Risk,ALE,Control,Purchase cost,Maintenance cost,Lifetime,Annual benefit\n"
    "Fire,20000,Sprinklers,30000,2000,5,15000\nFraud,900,,,,,",
    "a response beside forms of loss": "Risk,Probability,Direct loss,Indirect loss,Response cost,"
    "Action,Reduction\nFire,10%,9000,900,8000,Sprinklers,75%\nFraud,10%,900,900,,,",
    "parts of a price": "Risk,ALE,Control,Hardware cost,Labour cost,Reduction\n"
    "Fire,20000,Sprinklers,5000,3000,75%\nFraud,900,,,,",
    "a safeguard's value": "Threat,ALE,Safeguard,ACS,ALE with safeguard,Value of safeguard\n"
    "Fire,20000,Sprinklers,8000,5000,7000\nFraud,900,,,,",
    "a score beside a percentage": "Risk,pre_probability_pct,Loss,Control,Cost,post_probability,"
    "post_probability_pct\nFire,60,9000,Sprinklers,8000,2,15\nFraud,40,900,,,,",
    "a row for each measure": "ID,Risk,Probability,Loss,Measure,Price,Reduction\n"
    "1,Fire,0.1,200000,Sprinklers,8000,75%\n1,Fire,0.1,200000,Drills,900,5%\n2,Fraud,0.3,5000,,,",
}


@pytest.mark.parametrize("layout", MEASURES)
def test_a_priced_measure_is_a_control_and_never_a_halving_cost(write, layout):
    net, file, _ = described(write("a.csv", MEASURES[layout]))
    assert measures(net)["Sprinklers"] == (8000, {"Fire": 0.25})
    assert "halving_cost" not in net.tables["targets"]
    assert "assumed" not in file


RISKS = [["No.", "Scenario", "ALE"], [1, "Fire", 20_000], [2, "Fraud", 150_000]]
PRICES = [["Control ID", "Control name", "Cost (k$)"], [1, "Sprinklers", 8], [2, "Audits", 30]]
LINKED = {
    "a table of effects": {
        "Cover": [["Risk review"]],
        "Map": [
            ["Risk ID", "Control ID", "Lever", "Effectiveness"],
            *([1, 1, "impact", 0.75], [1, 2, "frequency", 0.5], [2, 2, "likelihood", 0.5]),
        ],
        "Catalogue": PRICES,
        "Register": RISKS,
    },
    "controls that name their risks": {
        "Register": RISKS,
        "Plan": [
            ["Measure", "Annual cost", "Risks addressed", "Risk reduction"],
            *(["Sprinklers", 8000, "Fire", "75%"], ["Audits", 30_000, "Fire; Fraud", "50%"]),
        ],
    },
    "a column for each risk": {
        "Register": RISKS,
        "Plan": [
            ["Measure", "Fire", "Fraud", "Annual cost"],
            *(["Sprinklers", 0.75, 0, 8000], ["Audits", 0.5, 0.5, 30_000]),
        ],
    },
    "a column for each control": {
        "Register": RISKS,
        "Catalogue": PRICES,
        "Cover": [["Risk", "Sprinklers", "Audits"], ["Fire", "75%", "50%"], ["Fraud", "-", "50%"]],
    },
    "a row of prices": {
        "Register": [
            ["Risk", "ALE", "Sprinklers", "Audits"],
            *(["Fire", 20_000, 0.75, 0.5], ["Fraud", 150_000, None, 0.5]),
            ["Cost (k$)", None, 8, 30],
        ],
    },
    "ticks, and an effect for each control": {
        "Register": RISKS,
        "Catalogue": [
            ["Control", "Cost", "Effectiveness (%)"],
            *(["Sprinklers", 8000, 75], ["Audits", 30_000, 50]),
        ],
        "Cover": [["Risk", "Sprinklers", "Audits"], ["Fire", "✓", "x"], ["Fraud", "no", "✓"]],
    },
    "controls listed for each risk": {
        "Register": RISKS,
        "Plan": [
            ["Risk", "Treatment", "Cost", "Residual ALE"],
            *([1, "Sprinklers", 8000, 5000], [1, "Audits", 30_000, 10_000]),
            [2, "Audits", 30_000, 75_000],
        ],
    },
}


@pytest.mark.parametrize("layout", LINKED)
def test_tables_are_linked_by_what_their_cells_quote(write, layout):
    assert measures(described(write("a.xlsx", LINKED[layout]))[0]) == {
        "Sprinklers": (8000, {"Fire": 0.25}),
        "Audits": (30_000, {"Fire": 0.5, "Fraud": 0.5}),
    }


def test_risks_may_name_controls_that_are_priced_elsewhere(write):
    risks = [["Risk", "ALE", "Controls", "Reduction"], ["Fire", 20_000, "1, 2", 0.5]]
    net = described(write("a.xlsx", {"Risks": [*risks, ["Fraud", 900]], "Prices": PRICES}))[0]
    assert measures(net) == {"Sprinklers": (8000, {"Fire": 0.5}), "Audits": (30_000, {"Fire": 0.5})}


# In each of these the risks a, b and c are in rising order.
RATINGS = {
    "steps": "Risk,L,I,Score\na,1,2,2\nb,3,2,6\nc,3,5,15",
    "fractions": "Risk,Probability,Impact\na,0.1,0.05\nb,0.1,0.4\nc,0.7,0.8",
    "steps of ten": "Failure mode,Occurrence,Severity,Detection\na,2,7,9\nb,6,7,1\nc,6,10,3",
    "NIST": "Threat event,Overall likelihood,Level of impact,Risk\na,Low,Very High,Moderate\n"
    "b,Low,Critical,High\nc,Very High,Critical,High",
    "semi-quantitative": "Threat,Likelihood,Impact\na,0.1,10\nb,0.5,50\nc,0.5,100",
    "German": "Gefährdung;Häufigkeit;Auswirkung\na;selten;begrenzt\nb;häufig;begrenzt\n"
    "c;häufig;existenzbedrohend",
    "French": "Risque;Vraisemblance;Gravité\na;1;2\nb;2;4\nc;4;4",
    "ranks": "Risk,Likelihood,Impact\na,Low,3 - Minor\nb,Low,2 - Major\nc,Low,1 - Critical",
    "bands": "Risk,Probability,Impact\na,<5%,<$10k\nb,Likely (50-70%),$10k-$50k\nc,>90%,>$1M",
    "words for rates": "Risk,Frequency,Loss\na,Yearly,900\nb,Monthly,900\nc,Weekly,900",
    "a score beside ratings": "Risk,Likelihood,Impact,Risk score,Incident count\n"
    "a,Low,Low,963.7,9\nb,Low,High,42.8,7\nc,High,High,3.5,2",
    "letters": "Risk,Likelihood,Consequence\na,E,3\nb,C,3\nc,A,3",
    "letters that rise": "Risk,Likelihood,Impact,Risk level\na,A,3,Low\nb,C,3,Medium\nc,E,3,High",
    "initials": "Risk,Likelihood,Consequence\na,M,L\nb,M,H\nc,M,E",
    "codes": "Risk,Likelihood,Impact\na,L1,C2\nb,L3,C2\nc,L3,C5",
    "out of five": "Risk,Likelihood,Impact\na,1/5,2/5\nb,3/5,2/5\nc,3/5,5/5",
    "colours": "Risk,Likelihood,Impact\na,Green,Amber\nb,Amber,Amber\nc,Red,Amber",
    "the worst of three": "Threat,C,I,A,Likelihood\na,2,2,2,3\nb,1,3,1,3\nc,1,,5,3",
    "ISO 27005": "Threat,Asset value,Threat level,Vulnerability level,Risk value\na,5,1,1,5\n"
    "b,4,2,2,16\nc,3,3,3,27",
    "money for a few": "Risk,Likelihood,Impact,Financial impact ($)\na,1,2,900\nb,2,2,\nc,2,5,",
    "German bands": "Risiko;Wahrscheinlichkeit;Schaden\na;10%;bis 30.000 €\n"
    "b;10%;30.000 - 50.000 €\nc;10%;über 50.000 €",
    "a level alone": "Finding,Risk level\na,Low\nb,Medium\nc,High",
    "a score alone": "Risk,Risk score\na,4\nb,12\nc,20",
    "rated chance": "risk_title,impact_1to5,likelihood_1to5,cost_exposure_usd\na,5,2,9000\n"
    "b,1,4,9000\nc,1,4,80000",
}


@pytest.mark.parametrize("layout", RATINGS)
def test_ratings_get_assumed_values_in_their_order(write, layout):
    net, file, _ = described(write("a.csv", RATINGS[layout]))
    losses = expected_losses(net)
    assert 100 < losses["a"] < losses["b"] < losses["c"]
    assert file["assumed"] == ["ratings", "halving_cost"]


def test_the_ratings_after_a_measure_are_those_before_it(write):
    text = "Risk,Likelihood,Impact,Treatment,Treatment cost,Residual likelihood,Residual impact\n"
    net, file, _ = described(write("a.csv", f"{text}a,4,5,Backups,9000,1,5\nb,2,3,Drills,500,1,3"))
    worth = {(row["column"], row["rating"]): row["value"] for row in file["ratings"]}
    kept = worth["probability", "1"] / worth["probability", "4"]
    assert measures(net)["Backups"] == (9000, {"a": pytest.approx(kept)})


@pytest.mark.parametrize(
    ("text", "assumed"),
    [
        ("Risk,Loss\na,5000\nb,700", ["defaults.probability", "halving_cost"]),
        ("Risk,Probability\na,5%\nb,7%", ["defaults.loss", "halving_cost"]),
        ("Risk,ALE,Mitigation cost\na,5000,900\nb,700,100", ["defaults.reduction"]),
    ],
)
def test_what_a_register_lacks_is_assumed(write, text, assumed):
    assert described(write("a.csv", text))[1]["assumed"] == assumed


def test_each_assumption_can_be_halved_and_doubled_in_silence(write, caplog):
    describe_register(
        Path("p.toml"), write("a.csv", "Risk,Likelihood,Loss\na,High,5000\nb,Certain,9")
    )
    loaded = read_network("p.toml", Changes())
    assert loaded.register == "a.csv"
    ratings, halving, budget = loaded.assumptions
    caplog.clear()
    caplog.set_level(logging.INFO)
    before = loaded.network.tables
    chances = ratings.scaled(2).tables["targets"]["probability"]
    assert chances.tolist() == np.minimum(2 * before["targets"]["probability"], 1).tolist()
    costs = halving.scaled(0.5).tables["targets"]["halving_cost"]
    assert costs.tolist() == (before["targets"]["halving_cost"] / 2).tolist()
    assert budget.scaled(2).tables["sources"]["budget"][0] == 2 * before["sources"]["budget"][0]
    assert not caplog.records
    given = read_network("p.toml", Changes(budget=900), halving_cost="1k")
    assert [assumption.key for assumption in given.assumptions] == ["ratings"]


def test_the_other_reading_is_said_and_written_as_a_comment(write):
    account = described(write("a.csv", SIZES["inherent and residual"]))[2]
    assert "loss: column C 'Residual loss' could be read instead" in account.remarks
    assert '\n# loss = "Residual loss"  #' in Path("plan.toml").read_text()


@pytest.mark.parametrize(
    ("rows", "names"),
    [
        ("R1,Web,Fire\nR2,Mail,Fire", ["Web: Fire", "Mail: Fire"]),
        ("R1,Web,Fire\nR2,Web,Fire", ["R1: Fire", "R2: Fire"]),
        ("R1,Web,Fire\nR1,Web,Fire", ["row 2: Fire", "row 3: Fire"]),
    ],
)
def test_risks_of_one_name_are_told_apart(write, rows, names):
    text = "ID,Asset,Threat,ALE\n" + rows.replace("Fire", "Fire,900")
    assert list(expected_losses(described(write("a.csv", text))[0])) == names


def test_the_user_outranks_the_vocabulary(write):
    path = write("a.csv", "Risk,Probability,Loss,Schade_k\nFire,0.1,9000,200\nFraud,0.3,9000,500")
    net = described(path, columns={"loss": "D"})[0]
    assert expected_losses(net) == pytest.approx({"Fire": 20_000, "Fraud": 150_000})


def test_the_offered_command_keeps_the_users_mappings_and_scales(write, run):
    path = write("a.csv", "Risk,Probability,Loss,Impact\nFire,0.1,9000,2\nFraud,0.3,9000,5")
    refused = run("solve", path, "--column", "loss=Impact", "--scale", "loss=100k")
    assert run(*shlex.split(refused.stderr.splitlines()[-1])[1:]).exit_code == 0
    assert expected_losses(bs.load("plan.toml")) == pytest.approx({"Fire": 2e4, "Fraud": 15e4})


@pytest.mark.parametrize("path", ["tests/files/samples/network_v1.toml", "problems/register.csv"])
def test_a_network_of_our_own_stays_what_it_is(write, path):
    net = bs.load(Path(__file__).parents[2] / path, budget=2e6)
    bs.save(net, "a.xlsx")
    describe_register(Path("p.toml"), Path("a.xlsx"))
    assert all(map(pd.DataFrame.equals, bs.load("p.toml").to_tables(), net.to_tables()))


def test_the_users_text_stays_text(write, run):
    odd = 'x"\n[evil]\x1b[31m\\ {0} #'
    quoted = '"' + odd.replace('"', '""')
    text = f'Risk,{quoted} likelihood",Impact,{quoted} impact"\na,Low,High,Low\nb,Low,High,Low\n'
    text += f'c,{quoted}",Low,Low\n{quoted}",,,'
    done = run("new", "plan.toml", "--from", write("a.csv", text), "--budget", "1M")
    file = tomllib.loads(Path("plan.toml").read_text())
    assert "evil" not in file
    assert "\x1b" not in done.output
    assert odd in [row["rating"] for row in file["ratings"]]
    assert file["leave_out"] == [odd]


@pytest.mark.parametrize(
    ("words", "problem"),
    [
        (["p.toml", "--from", "phones.csv"], "no column of a loss, a chance or a rating"),
        (["p.toml", "--from", "bad.csv"], "row 2, column B 'Probability'"),
        (["p.toml", "--from", "gone.csv"], "there is no such file"),
        (["p.xlsx", "--from", "bad.csv"], "described in a .toml file"),
        (["old.toml", "--from", "bad.csv"], "it already exists"),
        (["p.toml", "--from", "old.toml"], "a register is an .xlsx"),
        (["p.toml", "--from", "bad.csv", "--budget", "lots"], "budget is 'lots'"),
        (["p.toml", "--budget", "5"], "name one with --from"),
    ],
)
def test_nothing_is_written_for_what_is_no_register(write, run, words, problem):
    write("phones.csv", "Name,Phone\nJo,5551234\nAl,5559876")
    write("bad.csv", "Risk,Probability,Loss\na,150%,900\nb,-5%,900")
    write("old.toml", "")
    done = run("new", *words)
    assert (done.exit_code, problem in done.stderr) == (2, True), done.stderr
    assert not Path("p.toml").exists()


# In each of these Fire's expected loss is 20,000, and Hose costs 6,000 and leaves a quarter of it.
ONE_MEASURE = {
    "inherent, residual and a reduction": "Risk,Inherent likelihood,Impact,Residual likelihood,"
    "Action,Action cost,Reduction\nFire,60%,200000,10%,Hose,6000,75%",
    "inherent, residual and target": "Risk,Inherent likelihood,Impact,Existing controls,Residual "
    "likelihood,Action,Action cost,Target likelihood\nFire,60%,200000,Alarm,10%,Hose,6000,2.5%",
    "an ALE that falls further than the ARO": "Threat,SLE,ARO,ALE,Safeguard,Annual cost,ARO after,"
    "ALE after\nFire,200000,0.1,20000,Hose,6000,0.05,5000",
    "costs per thing": "Risk,Probability,Records,Cost per record,Control,Cost per user,Users,"
    "Reduction\nFire,10%,1000,200,Hose,30,200,75%",
}


@pytest.mark.parametrize("layout", ONE_MEASURE)
def test_a_measure_is_credited_with_its_own_effect(write, layout):
    net, _, _ = described(write("r.csv", ONE_MEASURE[layout]))
    assert expected_losses(net) == pytest.approx({"Fire": 20_000})
    assert measures(net) == {"Hose": (6_000, {"Fire": 0.25})}


def test_percentiles_in_capitals_are_a_range(write):
    _, toml, _ = described(write("r.csv", "Risk,Chance,P10 loss,P50 loss,P90 loss\nA,10%,1k,5k,9k"))
    assert {"P10 loss", "P50 loss", "P90 loss"} <= set(toml["columns"].values())


def test_a_chance_over_several_years_is_that_of_one_year(write):
    header = "Risk,Probability over 2 years,Loss,Control,3-year cost,Residual probability"
    net, toml, _ = described(write("r.csv", f"{header}\nFire,19%,200000,Hose,18k,4.9375%"))
    # 0.9 and 0.975 squared are 0.81 and 0.950625.
    assert expected_losses(net) == pytest.approx({"Fire": 20_000})
    assert measures(net) == {"Hose": (6_000, {"Fire": 0.25})}
    assert toml["years"] == {"probability": 2, "control_cost": 3}


def test_one_stray_percentage_does_not_turn_chances_into_rates(write):
    rows = "Risk,Probability,Loss\nA,0.2,1k\nB,0.5,1k\nC,15,1k\nD,0.3,1k"
    net, toml, _ = described(write("r.csv", rows))
    assert toml["leave_out"] == ["C"]
    assert expected_losses(net) == pytest.approx({"A": 200, "B": 500, "D": 300})


def test_an_odd_price_starts_from_its_number_or_as_the_dearest(write):
    prices = ["100000", "30000", "50000", "$90k + VAT", "5000/month", "ask Jo"]
    rows = [f"R{k},10%,1M,M{k},{price},50%" for k, price in enumerate(prices)]
    header = "Risk,Probability,Loss,Control,Cost,Reduction"
    net, toml, _ = described(write("r.csv", "\n".join([header, *rows])))
    assert net.tables["controls"]["cost"].tolist() == [1e5, 3e4, 5e4, 9e4, 6e4, 1e5]
    assert toml["assumed"] == ["ratings"]


RATED = [["Risk", "Likelihood", "Impact"], ["Fire", "Low", "Medium"], ["Fraud", "Medium", "High"]]
SCALE = [
    ["Rating", "Probability", "Loss"],
    ["Low", 0.1, 9e3],
    ["Medium", 0.3, 2e5],
    ["High", 0.6, 5e5],
]
BANDS = [
    ["Likelihood"],
    *([1, "Low", "5-15%"], [2, "Medium", "20-40%"], [3, "High", "> 40%"]),
    ["Impact"],
    [1, "Low", "Less than $100k"],
    [2, "Medium", "A loss between $100k and $300k, and local press"],
    [3, "High", "More than $500k"],
]
LEGENDS = {
    "a sheet": {"Key": SCALE, "Risks": RATED},
    "in rows": {"Risks": RATED, "Key": list(zip(*SCALE, strict=True))},
    "above": {"Risks": [*SCALE, [], *RATED]},
    "below": {"Risks": [*RATED, [], ["Key"], *SCALE]},
    "beside": {"Risks": [[*a, None, *b] for a, b in zip([*RATED, [None] * 3], SCALE, strict=True)]},
    "bands": {"Risks": RATED, "Key": BANDS},
}


@pytest.mark.parametrize("layout", LEGENDS)
def test_a_legend_values_the_ratings(write, layout):
    net, toml, _ = described(write("a.xlsx", LEGENDS[layout]))
    assert expected_losses(net) == pytest.approx({"Fire": 20_000, "Fraud": 150_000})
    assert ("ratings" in toml["assumed"]) == (layout == "bands")


def test_a_summary_by_rating_is_no_legend(write):
    summary = [["Impact", "Total exposure"], ["Low", 1e4], ["Medium", 2e5], ["High", 9e6]]
    toml = described(write("a.xlsx", {"Risks": RATED, "Summary": summary}))[1]
    assert 9e6 not in [row["value"] for row in toml["ratings"]]


def test_a_cell_merged_down_counts_in_each_row(write):
    rows = [["Asset", "Asset value", "Threat", "EF", "ARO"], ["Web", 1e6, "Fire", 0.2, 0.1]]
    path = write("a.xlsx", {"Risks": [*rows, [None, None, "Fraud", 0.05, 3]]})
    book = openpyxl.load_workbook(path)
    book.active.merge_cells("B2:B3")
    book.save(path)
    assert expected_losses(described(path)[0]) == pytest.approx({"Fire": 2e4, "Fraud": 15e4})


def test_advice_under_the_header_is_no_risk(write):
    text = "Risk,Likelihood,Impact\nDescribe it,Choose from 1 to 5,Choose from 1 to 5\na,1,2\nb,3,4"
    assert list(expected_losses(described(write("a.csv", text))[0])) == ["a", "b"]


def test_losses_with_a_minus_may_stand_beside_a_gain(write):
    text = "Risk,Probability,Impact\na,10%,-900\nb,10%,-800\nc,10%,-700\nGain,10%,500"
    losses = expected_losses(described(write("a.csv", text))[0])
    assert losses == pytest.approx({"a": 90, "b": 80, "c": 70})


@pytest.mark.parametrize(
    ("sheets", "warning"),
    [
        ({"IT": RISKS, "Finance": RISKS}, "there seem to be more in"),
        ({"IT": RISKS, "Plan": PRICES}, "has prices, but no column says"),
        (
            {"IT": [["Risk", "ALE", "Status"], ["a", 900, "Open"], ["b", 800, "Closed"]]},
            "count like",
        ),
        ({"IT": [["Risk", "ALE", "Currency"], ["a", 900, "USD"], ["b", 800, "JPY"]]}, "converted"),
        ({"IT": [["Risk", "ARO", "Loss mu"], ["a", 0.5, 12.1], ["b", 2, 9.5]]}, "may state it"),
        ({"IT": [["Losses over 5 years"], *RISKS]}, "names a span of time"),
        ({"IT": [["Risk", "ALE", "Per"], ["a", 900, "month"], ["b", 9, "year"]]}, "names a span"),
        ({"IT": [["Risk", "Monthly loss"], ["a", 900], ["b", 800]]}, "cover 1/12 of a year"),
    ],
)
def test_what_was_not_read_is_in_the_report(write, run, sheets, warning):
    described(write("a.xlsx", sheets))
    assert run("report", "plan.toml", "--out", "plan.html").exit_code == 0
    assert warning in Path("plan.html").read_text("utf-8")


def test_a_sheet_of_closed_risks_is_passed_over(write):
    toml = described(write("a.xlsx", {"Closed": [*RISKS, [3, "Old", 900]], "Open": RISKS}))[1]
    assert (toml["targets"]["sheet"], "warnings" in toml) == ("Open", False)


@pytest.mark.parametrize(
    ("lines", "problem"),
    [
        ("years = { loss = 5 }", "years has 'loss'"),
        ("years = { frequency = 5 }", "there are years for frequency, but no such column"),
        ("years = { probability = 0 }", "the years of probability"),
        ('effects = { file = "a.csv", matrix = "C" }', "give its first and last column"),
    ],
)
def test_a_faulty_layout_is_refused(write, refusal, lines, problem):
    write("a.csv", "name,probability,loss,halving_cost\na,0.1,900,5")
    assert problem in refusal(write("p.toml", f'targets = "a.csv"\n{lines}'))


def test_a_table_below_may_name_a_risk_again(write):
    text = "Risk,Probability,Loss\na,0.2,900\nb,0.1,400\n\nTop risk,Treatment action,Cost\na,x,50"
    assert expected_losses(described(write("a.csv", text))[0]) == pytest.approx({"a": 180, "b": 40})


@pytest.mark.parametrize(
    "rows",
    [
        "b,tbd,400,z,10,50%\n,,,w,20,90%",
        "General measures,,,,,\n,,,w,20,90%",
        ",0.1,,,,",
        ",,,Total,180,",
    ],
)
def test_a_further_measure_stays_with_its_own_risk(write, rows):
    text = "Risk,Probability,Loss,Measure,Cost,Reduction\nc,0.1,700,v,100,10%\n"
    text += f"a,0.2,900,x,50,50%\n,,,y,30,20%\n{rows}"
    kept = {"v": (100, {"c": 0.9}), "x": (50, {"a": 0.5}), "y": (30, {"a": 0.8})}
    assert measures(described(write("a.csv", text))[0]) == kept


def test_ratings_after_a_gap_are_no_legend_if_measures_follow(write):
    text = "Risk,ALE,,Rating,Measure,Cost,Reduction\na,900,,High,x,50,50%\nb,400,,Medium,y,20,50%\n"
    net = described(write("a.csv", text + "c,300,,Low,z,10,50%"))[0]
    assert list(measures(net)) == ["x", "y", "z"]


@pytest.mark.parametrize(
    ("headings", "cells", "price"),
    [
        ("Monthly licence cost,Annual licence cost", "100,1200", 1200),
        ("Licence cost USD,Licence cost EUR", "1000,900", 1000),
        ("Annual cost,of which staff cost", "1000,900", 1000),
        ("Licence cost,Staff cost", "1000,900", 1900),
        ("2025/26 year cost", "1000", 1000),
        ("One-off cost (6 month project)", "1000", 1000),
        ("Updated monthly cost", "100", 1200),
        ("4-year project cost", "1000", 250),
        ("Cost (reviewed quarterly)", "1000", 1000),
        ("Cost over 2.5 years", "1000", 400),
        ("Cost over 120 months", "1000", 100),
    ],
)
def test_a_price_counts_once_and_for_one_year(write, headings, cells, price):
    text = f"Risk,ALE,Measure,{headings},Reduction\na,9000,x,{cells},50%\nb,4000,y,{cells},20%"
    assert measures(described(write("a.csv", text))[0])["x"][0] == pytest.approx(price)
