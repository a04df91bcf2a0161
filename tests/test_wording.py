import pytest

from bounded_sec.wording import Money


@pytest.mark.parametrize(
    ("value", "about", "exact", "short"),
    [
        (0, "$0", "$0", "$0"),
        (0.06833, "$0.0683", "$0.0683", "$0.0683"),
        (1.3, "$1.30", "$1.30", "$1.3"),
        (484_941.6, "$485,000", "$484,942", "$485k"),
        (999_999, "$1 million", "$999,999", "$1M"),
        (
            -2.5e9,
            "\N{MINUS SIGN}$2.5 billion",
            "\N{MINUS SIGN}$2,500,000,000",
            "\N{MINUS SIGN}$2.5B",
        ),
        (1e18, "$1e+18", "$1e+18", "$1e+18"),
    ],
)
def test_amounts(value, about, exact, short):
    money = Money("$")
    assert (money.about(value), money.exact(value), money.short(value)) == (about, exact, short)


@pytest.mark.parametrize(
    ("currency", "sentence", "table", "unit"),
    [
        ("", "2 million", "2,000,000", "unit"),
        ("US$", "US$2 million", "US$2,000,000", "US$1"),
        ("kr.", "2 million kr.", "2,000,000", "1 kr."),
    ],
)
def test_a_word_follows_the_number_and_stays_out_of_tables(currency, sentence, table, unit):
    money = Money(currency)
    assert (money.about(2e6), money.exact(2e6), money.unit) == (sentence, table, unit)
