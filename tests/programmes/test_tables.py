"""Tables of sites and rounds, as people type them."""

import numpy as np
import openpyxl
import pytest

from malariajax.errors import InputError
from malariajax.programmes.catalogue import BUILT_IN
from malariajax.programmes.months import Span
from malariajax.programmes.scenarios import Scenarios
from malariajax.programmes.tables import rounds as rounds_table
from malariajax.programmes.tables.availability import unavailable_months
from malariajax.programmes.tables.sites import read_sites

SPAN = Span.of("2027-01-01", 3)
SITES = "country,site,population,prevalence\nGHA,Central,1000,0.2\n"
SITES += "KEN,Central,2000,0.3\nKEN,Nyanza,500,0\n"
HEADER = "site,date,intervention,product,coverage\n"


@pytest.fixture
def file(tmp_path):
    def write(text, name="table.csv"):
        (tmp_path / name).write_text(text, "utf-8")
        return tmp_path / name

    return write


def read_rounds(plan, sites, span):
    return rounds_table.read_rounds(plan, Scenarios.of(sites, span, {}))


def test_names_that_repeat_get_their_country(file):
    assert read_sites(file(SITES)).labels.tolist() == ["Central (GHA)", "Central (KEN)", "Nyanza"]


def test_a_spreadsheets_headings_and_numbers(file):
    text = "District;Population 2027;PfPR (%);Net use;funestus\nA;1 200 000;35,5;40%;0,25\n"
    values = {name: column.item() for name, column in read_sites(file(text)).values.items()}
    species = {"gambiae": 0.75, "arabiensis": 0, "funestus": 0.25}
    assert values == {"population": 1.2e6, "prevalence": 0.355, "net_use": 0.4} | species


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (
            "site,population,prevalence\nA,10,35\n",
            "line 2: prevalence '35' looks like a percentage",
        ),
        ("site,population,prevalence (%)\nA,10,0.3\n", "a share or a percentage"),
        ("site,population,prevalence (per 1000)\nA,10,0.3\n", "as a plain value"),
        ("site,population\nA,10\n", "has no prevalence"),
        ("site,population,prevalence\nA,10,0.1\nA,20,0.2\n", "lines 2 and 3: two sites are called"),
        ("site,population,prevalence,resistence\nA,10,0.1,0.2\n", "Did you mean 'resistance'"),
        ("site,population,prevalence,net_coverage\nA,10,30%,60%\n", "Did you mean 'net_use'"),
        ("site,population,prevalence,Pv\nA,10,0.1,0.2\n", "unknown column 'Pv'"),
        ("site,population,prevalence,a1\nA,10,0.1,0.2\n", "has a1 but not a0"),
        ("site,population,prevalence,eir\nA,10,0.1,20\n", "eir follows from the prevalence"),
        ("site,population,prevalence,gambiae,funestus\nA,10,0.1,0.5,0.2\n", "must sum to 1"),
    ],
)
def test_a_fault_in_the_sites_is_named(file, text, words):
    with pytest.raises(InputError, match=words):
        read_sites(file(text))


def test_rounds_in_other_words(file):
    rows = [
        "nyanza,01/06/2027,LLIN,Pyrethroid-PBO,60%",
        "Central (KEN),01/02/2028,IRS,,0.7",
        "all,01/07/2027,SMC,,0.8",
        'Nyanza,01/01/2028,vaccine,"RTS,S",0.5',
        "Nyanza,01/01/2029,vaccine,R21,0.6",
    ]
    rounds, _ = read_rounds(file(HEADER + "\n".join(rows)), read_sites(file(SITES, "s.csv")), SPAN)
    expected = {name: np.zeros((3, 36)) for name in ("pbo", "actellic", "smc", "rtss", "r21")}
    expected["pbo"][2, 5], expected["actellic"][1, 13], expected["smc"][:, 6] = 0.6, 0.7, 0.8
    expected["rtss"][2, 12:24], expected["r21"][2, 24:] = 0.5, 0.6
    np.testing.assert_equal(rounds, expected)


def test_a_country_column_picks_among_names_and_a_bare_header_is_no_plan(file):
    sites = read_sites(file(SITES, "s.csv"))
    rounds, notes = read_rounds(
        file(f"country,{HEADER}KEN,Central,2027-03-15,smc,,0.8"), sites, SPAN
    )
    assert np.argwhere(rounds["smc"]).tolist() == [[1, 2]]
    assert "first of their month" in notes[0]
    assert read_rounds(file(HEADER), sites, SPAN)[0] == {}


@pytest.mark.parametrize(
    ("row", "words"),
    [
        ("Nyansa,2027-06-01,smc,,0.8", "Unknown site 'Nyansa'. Did you mean 'Nyanza'"),
        ("Central,2027-06-01,smc,,0.8", r"could be 'Central \(GHA\)' or"),
        ("Nyanza,2030-01-01,smc,,0.8", "2030-01-01 is outside the plan, 2027-01 to 2029-12"),
        ("Nyanza,2027-06-01,nets,olyset,0.8", "Unknown product for nets 'olyset'"),
        ("Nyanza,2027-06-01,spray,pbo,0.8", "Unknown product for spray 'pbo'"),
        ("Nyanza,2027-06-01,nets,,0.8", "Nets need a product"),
        ("Nyanza,2027-06-01,smc,,80", "looks like a percentage"),
        ("Nyanza,2027,smc,,0.8", "needs a month too"),
        ("Nyanza,2027-06-01,smc,,", "is not a share"),
        ("Nyanza,2027-06-01,nets,pbo,1", "endless nets"),
        ("Nyanza,2027-06-01,smc,,0.8\nall,2027-06-01,smc,,0.5", "gets smc twice"),
    ],
)
def test_a_fault_in_the_rounds_is_named(file, row, words):
    with pytest.raises(InputError, match=f"line.*{words}"):
        read_rounds(file(HEADER + row), read_sites(file(SITES, "s.csv")), SPAN)


def test_a_workbooks_percentages_and_thousands(tmp_path):
    book = openpyxl.Workbook()
    for row in (["site", "population (thousands)", "prevalence (%)"], ["A", 1.25, 0.45]):
        book.active.append(row)
    book.active["C2"].number_format = "0%"
    book.save(tmp_path / "a.xlsx")
    values = read_sites(tmp_path / "a.xlsx").values
    assert (values["population"], values["prevalence"]) == (1250, 0.45)


@pytest.mark.parametrize(
    ("heading", "cell", "words"),
    [("cycles", "4", "a row for each month"), ("country", "GHA", "matches no site")],
)
def test_a_column_that_changes_a_rounds_meaning_is_heeded(file, heading, cell, words):
    plan = file(f"{heading},{HEADER}{cell},Nyanza,2027-07,smc,,0.8")
    with pytest.raises(InputError, match=words):
        read_rounds(plan, read_sites(file(SITES, "s.csv")), SPAN)


def test_a_row_of_totals_is_no_site_but_a_number_sign_is(file):
    columns = {"site": ["#2", "B", "Total"], "population": [1, 2, 3], "prevalence": 0.1}
    text = "site,population,prevalence\n#2,1,0.1\nB,2,0.1\nTotal,3,0.1\n"
    assert [read_sites(each).names.tolist() for each in (columns, file(text))] == [["#2", "B"]] * 2


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (HEADER + "Nyanza,2027-05-01,smc,,0.8\nNyanza,2027-07-01 to 2027-10-31,smc,,0.8", "longer"),
        (HEADER + "Nyanza,2027-Q3,smc,,0.8", "a row for each month"),
        ("site,region,date,product,coverage\nall,Sahel,2027-05,smc,0.8", "lack that column"),
    ],
)
def test_a_row_that_is_not_one_round_at_known_sites_is_refused(file, text, words):
    with pytest.raises(InputError, match=words):
        read_rounds(file(text, "plan.csv"), read_sites(file(SITES)), SPAN)


@pytest.mark.parametrize(
    ("when", "months"),
    [
        ("2027-Q3", range(6, 9)),
        ("2027Q1:2027Q2", range(6)),
        ("2027-01 to 2027-06", range(6)),
        ("2028", range(12, 24)),
        ("2027,2028", None),
    ],
)
def test_the_months_in_which_a_product_is_unavailable(when, months):
    given = ([f"spray={when}"], None, SPAN, BUILT_IN)
    if months is None:
        with pytest.raises(InputError, match="needs months like"):
            unavailable_months(*given)
    else:
        closed = unavailable_months(*given)["actellic"]
        assert np.flatnonzero(closed).tolist() == list(months)
