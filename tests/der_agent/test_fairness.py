"""Under `equal-share`, every PV gives up the same share of its sun."""

import numpy as np
import pytest
from cores import play, pv

import gridseek
from gridseek.experiments.studies.harm_cases import harm_cases, medium_voltage, suburb
from gridseek.experiments.studies.proving_ground import read_limits

FAIR = {"control.fairness": "equal-share"}


def shares_and_past(case, keys):
    table, _, loop = play(case, {"hardware": "field", "seed": 5} | keys)
    names = [der.name for der in loop.grid.scenario.der if der.curtails]
    shares = np.array(
        [1 - table[f"{name}_p_kw"].sum() / table[f"{name}_available_kw"].sum() for name in names]
    )
    return shares, read_limits(table, loop.grid.scenario)["past_pu"]


def jain(shares):
    return shares.mean() ** 2 / (shares**2).mean()


@pytest.mark.parametrize(
    ("case", "controller"),
    [
        (suburb(), "learned"),
        (medium_voltage(), "learned"),
        (medium_voltage(), "model-based"),
    ],
)
def test_the_shares_are_alike_and_the_limits_are_kept(case, controller):
    keys = {"control.controller": controller}
    (least, past), (equal, fair_past) = (shares_and_past(case, keys | more) for more in ({}, FAIR))
    assert jain(least) < 0.95 < jain(equal)
    assert fair_past <= past


def test_the_shares_are_alike_whatever_the_size_the_sun_and_the_stated_costs():
    ders = [pv("a", "740", 3000), pv("b", "702", 1500, p_kw=700), pv("c", "711", 2000, cost_target=1e-3)]
    case = {"start": "12:00", "duration": 900, "der": ders, "grid": {"v_max_pu": 1.01}}
    shares, past = shares_and_past(case, FAIR)
    assert shares.min() > 0.05
    assert jain(shares) > 0.95
    assert past <= 0


def test_one_bus_that_is_far_too_high_does_not_curtail_everyone(tmp_path):
    pytest.importorskip("dss")
    assert shares_and_past(harm_cases(tmp_path)["hopeless-high"], FAIR)[0].max() < 0.03


def test_a_controller_that_cannot_share_says_so(caplog):
    gridseek.run("paper", controller="two-point", duration=1, set=FAIR)
    assert "control.fairness needs a fleet under learned" in caplog.text
