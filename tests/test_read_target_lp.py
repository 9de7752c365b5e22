"""A spreadsheet must give the same LP as the constructor."""

import pytest
from numpy.testing import assert_equal
from test_read_step_test import text, workbook

import procmpc as pm

ROWS = [
    ["", "steam (t/h)", "reflux", "min", "max", "cost"],
    ["purity (%)", 0.4, -1.25, -1, 1, -2],
    ["level", "", 0.3, "", 0.5, ""],
    ["min", -0.5, "-inf"],
    ["max", 0.5, 2],
    ["cost", 1.5, 0],
]
SHEET = text(ROWS, None)
LP = pm.TargetLP(
    [[0.4, -1.25], [0, 0.3]],
    y_min=[-1, None],
    y_max=[1, 0.5],
    y_cost=[-2, 0],
    u_min=[-0.5, None],
    u_max=[0.5, 2],
    u_cost=[1.5, 0],
    inputs=["steam", "reflux"],
    outputs=["purity", "level"],
    units={"steam": "t/h", "purity": "%"},
)


def read(content):
    return pm.read_target_lp(content.encode() if isinstance(content, str) else content)


LAYOUTS = {
    "clean": SHEET,
    "European": SHEET.replace(",", ";").replace(".", ",").encode("utf-16"),
    "title and footer": f"Column 3, gains\n\n{SHEET}\nChecked in May\n",
    "empty rows": text(ROWS, None, end="\r\r\n,,\r\r\n"),
    "row numbers": text([[i or "", *row] for i, row in enumerate(ROWS)], None),
    "other words": SHEET.replace("min", "Low limit")
    .replace("max", "UPPER")
    .replace("cost", "Cost"),
    "limits first": text([ROWS[0], *ROWS[3:], *ROWS[1:3]], None),
    "profit": SHEET.replace("cost,1.5", "profit,-1.5"),
    "xlsx": workbook(LP=[["Gains"], [], *([None, *row] for row in ROWS)]),
}


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts(name):
    assert_equal(read(LAYOUTS[name])._given(), LP._given())


def test_present_values_do_not_pass_for_an_input():
    sheet = ",steam,current,max\npurity,0.4,97,1\nmin,-1\ncost,1"
    with pytest.raises(ValueError, match="'current' does not seem to be an input"):
        read(sheet)
    assert read(sheet + ",2").inputs == ("steam", "current")


def test_soft_limits_and_a_column_of_units():
    lp = read(",u,unit,max,penalty\na,1,K,2,50\nb,1,,3,\ncost,-1\nunit,kW")
    assert (lp.soft.tolist(), lp.units) == ([50, float("inf")], {"u": "kW", "a": "K"})
    assert lp.solve().u == pytest.approx([2])


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("1,2\n3,4", "names along the top"),
        (",a,b\nx,1,2\ny,3,4", "columns min, max and cost"),
        (SHEET.replace("0.4", "0.4x"), "Line 2 has '0.4x'"),
        (SHEET.replace("max,0.5", "max,#N/A"), "Line 5 has '#N/A'"),
        (SHEET.replace("max,cost", "max,value"), "'value' comes among the limits"),
        (",price,u,max\ny,5,1,2\nmin,,0", "'price' could be paid or earned"),
        (SHEET.replace("max,cost", "max,high"), "repeats"),
        (SHEET.replace("level", ""), "Line 3 has values but no name"),
        (SHEET.replace("max,0.5", "max,-7"), "steam are crossed"),
        (",CV1,CV2,max\nMV1,1,2,3\nmax,1,1", "transpose"),
        (workbook(LP=[*ROWS[:4], ["max", "=-B4", 2]]), "Open and save"),
    ],
    ids=lambda value: "" if isinstance(value, bytes) else None,
)
def test_refusals(content, words):
    with pytest.raises(ValueError, match=words):
        read(content)
