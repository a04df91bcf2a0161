import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bounded_sec as bs
from bounded_sec.files.numbers import read_number, stated_scale, typed_setting

AMOUNTS = {
    "$2,500,000": 2_500_000,
    "2.500.000,00 €": 2_500_000,
    "2\xa0500\u202f000,5": 2_500_000.5,
    "CHF 1'200.50": 1200.5,
    "₹12,34,567": 1_234_567,
    "40k": 40_000,
    "1.5M": 1_500_000,
    "1,5 Mio. €": 1_500_000,
    "US$ 4.1 billion": 4_100_000_000,
    "$1,234": 1234,
    "1.234 €": 1234,
    "0,125": 0.125,
    "1234,567": 1234.567,
    "1,25E+03": 1250,
    ".5": 0.5,
    "(1,200.00)": -1200,
    "-$5": -5,
    "\u22125": -5,
    " $ -  ": 0,
    "\uff11\uff12\uff0e\uff15": 12.5,
    "Inf": math.inf,
}


@pytest.mark.parametrize(("text", "number"), AMOUNTS.items())
def test_a_text_that_can_mean_one_thing_needs_no_evidence(text, number):
    assert read_number(text, "loss").value(None) == number


def test_a_percentage_is_the_same_float_as_its_fraction():
    assert [read_number(t, "v").value(None) for t in ("7%", "0,7 %")] == [0.07, 0.007]


@pytest.mark.parametrize(
    "text",
    ["nan", "-", "1,23,4", "1.2.3", "1_000", "10²", "1 2", "1-2", "5 kg", "$5%", "--5", "1/2", "."],
)
def test_what_is_not_a_number_is_refused(text):
    with pytest.raises(ValueError, match="must be a number"):
        read_number(text, "loss")


def test_a_unit_must_suit_its_column():
    with pytest.raises(ValueError, match="not a percentage"):
        read_number("25%", "cap")
    with pytest.raises(ValueError, match="not an amount of money"):
        read_number("$0.2", "probability")


@settings(derandomize=True, max_examples=150, deadline=None)
@given(st.floats(allow_nan=False, allow_infinity=False))
def test_numbers_read_as_python_formats_them(number):
    assert read_number(repr(number), "loss").value(".") == number
    swapped = f"{number:,.2f}".translate(str.maketrans(",.", ".,"))
    if len(swapped) < 400:
        assert read_number(swapped, "loss").value(None) == float(f"{number:.2f}")


def test_a_setting_has_a_decimal_point_and_no_other_evidence():
    assert [typed_setting("budget", v) for v in ("2M", "1.234", "2,000,000")] == [2e6, 1.234, 2e6]
    with pytest.raises(bs.ModelError, match=r"budget is '1,234'; it is ambiguous"):
        typed_setting("budget", "1,234")


@pytest.mark.parametrize(
    ("in_file", "settings", "budget"),
    [
        ("", {"budget": "250.000", "decimal": "comma"}, 250_000),
        ("", {"budget": "250,000", "decimal": "point"}, 250_000),
        ("", {"budget": "250,000", "decimal": "comma"}, 250),
        ('decimal = "comma"', {"budget": "250.000", "gamma": "0.65"}, 250_000),
        ('decimal = "comma"\nbudget = "250.000"', {}, 250_000),
        ('budget = "250.000"', {"decimal": "comma"}, 250_000),
    ],
)
def test_the_decimal_mark_holds_for_the_budget(write, in_file, settings, budget):
    path = write("a.toml", f'{in_file}\n[[targets]]\nname = "a"\nloss = 5\nr = 1\n')
    assert bs.load(path, **settings).to_tables()[1]["budget"][0] == budget


SCALES = {
    1: ["Impact (USD)", "Impact (L/M/H)", "Losses over $2 million", "Up to 10'000", "Risk", "Mr"],
    1e3: [
        "cost_min_k",
        "Loss kEUR",
        "Schaden (TEUR)",
        "Coût (k€)",
        "($000)",
        "in 1.000 €",
        "£'000",
    ],
    1e5: ["Loss (INR lakh)"],
    1e6: ["loss_millions", "Schaden in Mio. €", "Loss ($M)", "LossMUSD", "impact_usd_m", "£m"],
    1e9: ["Loss ($bn)"],
}


@pytest.mark.parametrize("scale", SCALES)
def test_a_heading_may_state_a_scale(scale):
    assert {text: stated_scale(text) for text in SCALES[scale]} == dict.fromkeys(
        SCALES[scale], scale
    )
