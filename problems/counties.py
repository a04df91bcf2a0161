"""Disaster grants to the 3,142 counties of the United States, from two files that you supply.

NRI_Table_Counties.csv   FEMA's National Risk Index (November 2021). The columns read are NRI_ID,
                         STATE, EAL_VALT (expected annual loss), BUILDVALUE and, for a rural
                         set-aside, POPULATION.
state_budgets.csv        The columns name and budget, a row a state: for example its Emergency
                         Management Performance Grants for 2022, summed from OpenFEMA's awards.

    python problems/counties.py NRI_Table_Counties.csv state_budgets.csv --out counties.toml
    python problems/counties.py NRI_Table_Counties.csv state_budgets.csv --rural-share 0.25
    BOUNDED_SEC_COUNTIES=FOLDER bounded-sec verify problems/counties.py

Without that variable, the files are looked for in the current folder and then beside this one.

The losses are from natural hazards, not attacks, and no public table says what a dollar of
protection buys. The constants under "Our assumptions" are ours, not FEMA's: say so wherever
a result is shown.
"""

import argparse
import logging
import os
import sys
from pathlib import Path

import pandas as pd

import bounded_sec as bs

# Our assumptions.
PROBABILITY = 0.1  # of a disaster in a year, so that loss = EAL_VALT / PROBABILITY
BUILDINGS_PER_HALVING = 10_000  # spending BUILDVALUE / 10,000 halves that probability
GAMMA = 0.65
FEDERAL_BUDGET = 1_000_000_000  # of one more source, which may pay every county
RURAL_BELOW = 50_000  # people: what makes a county rural, for a set-aside

ASSUMPTIONS = (
    f"Assumed, not data: a probability of {PROBABILITY}, a halving cost of building value / "
    f"{BUILDINGS_PER_HALVING:,}, gamma {GAMMA}, and a federal budget of {FEDERAL_BUDGET:,}."
)
FILES = ("NRI_Table_Counties.csv", "state_budgets.csv")
FOLDER_VARIABLE = "BOUNDED_SEC_COUNTIES"


def build(counties_csv, budgets_csv, rural_share=None):
    """Return the network: each state pays its own counties, and `federal` may pay any.

    With ``rural_share``, each source that can pay a rural county owes such counties that share.
    """
    numbers = ["EAL_VALT", "BUILDVALUE"] + ([] if rural_share is None else ["POPULATION"])
    counties = _read(counties_csv, names=["NRI_ID", "STATE"], numbers=numbers)
    states = _read(budgets_csv, names=["name"], numbers=["budget"])
    if missing := sorted(set(counties["STATE"]) - set(states["name"])):
        raise bs.ModelError(f"{budgets_csv}: no budget for {', '.join(missing)}; add a row each")

    targets = pd.DataFrame(
        {
            "name": counties["NRI_ID"],
            "loss": counties["EAL_VALT"] / PROBABILITY,
            "probability": PROBABILITY,
            "halving_cost": counties["BUILDVALUE"] / BUILDINGS_PER_HALVING,
        }
    )
    federal = pd.DataFrame({"name": ["federal"], "budget": [FEDERAL_BUDGET]})
    own = pd.DataFrame({"source": counties["STATE"], "target": counties["NRI_ID"]})
    edges = pd.concat([own, own.assign(source="federal")])
    rules = None
    if rural_share is not None:
        rural = counties["POPULATION"] < RURAL_BELOW
        targets["group"] = rural.map({True: "rural", False: "urban"})
        payers = edges.loc[edges["target"].isin(targets.loc[rural, "name"]), "source"].unique()
        rules = pd.DataFrame(
            {
                "name": payers + ": rural",
                "source": payers,
                "group": "rural",
                "floor_share": rural_share,
            }
        )
    sources = pd.concat([states, federal])
    return bs.Network.from_tables(targets, sources, edges, gamma=GAMMA, rules=rules)


def _read(path, names, numbers):
    try:
        table = pd.read_csv(path, dtype=str, keep_default_na=False, encoding="utf-8-sig")
    except (OSError, ValueError) as error:
        raise bs.ModelError(f"{path}: cannot be read as CSV ({error})") from error
    if missing := [column for column in names + numbers if column not in table]:
        raise bs.ModelError(f"{path}: there is no column {missing[0]}; is this the right file?")
    values = table[numbers].apply(pd.to_numeric, errors="coerce")
    for row, column in zip(*values.isna().to_numpy().nonzero(), strict=True):
        cell = f"{numbers[column]} is {table[numbers].iat[row, column]!r}"
        raise bs.ModelError(f"{path}, row {row + 2}: {cell}; it must be a plain number")
    return table[names].join(values)


def _find_files():
    named = os.environ.get(FOLDER_VARIABLE)
    folders = [Path(named).expanduser()] if named else [Path.cwd(), Path(__file__).parent]
    for folder in folders:
        if all((folder / name).is_file() for name in FILES):
            return [folder / name for name in FILES]
    raise bs.ModelError(
        f"{' and '.join(FILES)} are not both in {' or '.join(map(str, folders))}; "
        f"set {FOLDER_VARIABLE} to the folder that holds your copies"
    )


def main():
    parser = argparse.ArgumentParser(description="Build the county network; solve it or save it.")
    parser.add_argument("counties_csv", help=f"your copy of {FILES[0]}")
    parser.add_argument("budgets_csv", help=f"your copy of {FILES[1]}")
    parser.add_argument("--out", help="save the network as .toml, .xlsx or a folder of CSV files")
    parser.add_argument(
        "--rural-share",
        type=float,
        help=f"each source's least share, such as 0.25, for counties under {RURAL_BELOW:,} people",
    )
    given = parser.parse_args()
    try:
        network = build(given.counties_csv, given.budgets_csv, given.rural_share)
        if given.out:
            bs.save(network, given.out)
    except bs.ModelError as error:
        parser.exit(2, f"Error: {error}\n")
    print(ASSUMPTIONS, file=sys.stderr)
    if given.out:
        print(f"Wrote {given.out}: {network}")
        return 0
    plan = bs.solve(network)
    print(plan)
    return 0 if plan.status == "optimal" else 1


if __name__ == "__main__":
    sys.exit(main())
elif __name__ == "<run_path>":  # as `bs.load` runs it; an import needs no files
    network = build(*_find_files())
    logging.getLogger("bounded_sec").warning(ASSUMPTIONS)  # a report lists these
