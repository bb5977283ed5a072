"""Sums of totals, against closed forms."""

import math

import pytest

from astroqso.analysis.sums import summed


def total(log_n, below=0.1, above=0.2, flags=""):
    cells = {"ion": "CIV", "n_components": 2, "log_n": log_n, "log_n_err": 0.06, "flags": flags}
    return cells | {"log_n_low": log_n - below, "log_n_high": log_n + above}


def test_four_equal_parts_halve_the_relative_errors():
    row = summed([total(13.0)] * 4)
    assert (row["ion"], row["n_components"], row["flags"]) == ("CIV", 8, "")
    assert 10 ** row["log_n"] == pytest.approx(4e13)
    assert row["log_n_err"] == pytest.approx(0.03)
    assert 10 ** row["log_n_low"] == pytest.approx(4e13 * (1 - (1 - 10**-0.1) / 2))
    assert 10 ** row["log_n_high"] == pytest.approx(4e13 * (1 + (10**0.2 - 1) / 2))


def test_parts_of_three_and_four_have_the_error_of_five():
    row = summed([total(13 + math.log10(n)) for n in (3, 4)])
    assert row["log_n_err"] == pytest.approx(0.06 * 5 / 7)
    assert 10 ** row["log_n_high"] == pytest.approx(7e13 + 5e13 * (10**0.2 - 1))


def test_one_part_is_its_own_sum():
    assert summed([total(13.0, flags="at_bound")]) == total(13.0, flags="at_bound")


def test_a_saturated_part_opens_the_sum_above():
    row = summed([total(14.0), total(13.5, above=math.inf, flags="saturated,lower_limit")])
    assert (row["flags"], row["log_n_high"]) == ("saturated,lower_limit", math.inf)


def test_a_small_part_keeps_its_flags_to_itself():
    assert summed([total(14.0), total(12.0, flags="at_bound")])["flags"] == ""


def test_the_sum_is_open_below_only_if_no_part_is_sure():
    unsure = total(13.0, below=math.inf, flags="upper_limit")
    row = summed([unsure, unsure])
    assert (row["flags"], row["log_n_low"]) == ("upper_limit", -math.inf)
    row = summed([unsure, total(13.0, below=0.0)])
    assert (row["flags"], row["log_n_low"]) == ("", pytest.approx(13.0))


def test_ends_that_are_unknown_stay_so():
    row = summed([total(13.0), total(13.0, math.nan, math.nan)])
    assert math.isnan(row["log_n_low"]) and math.isnan(row["log_n_high"]) and not row["flags"]
