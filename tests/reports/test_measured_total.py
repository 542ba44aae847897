import numpy as np

from loadkin.reports.totals import MeasuredSums


def test_a_small_gap_is_no_dip_in_the_total_and_a_large_one_is_left_blank():
    kwh = np.array([[100, 110, np.nan], [4, np.nan, 6]])
    np.testing.assert_array_equal(MeasuredSums.of(kwh).total(), [104, 115, np.nan])
    np.testing.assert_array_equal((MeasuredSums.of(kwh[:1]) + MeasuredSums.of(kwh[1:])).total(), [104, 115, np.nan])
