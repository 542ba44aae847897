from dataclasses import replace
from datetime import time

import pandas as pd
import pytest

from loadkin.reports.backtest_page import backtest_page
from loadkin.reports.backtest_verdicts import transfer_answers, verdict
from loadkin.reports.publishing import Page

SERIES = pd.DataFrame({"meter_id": ["a", "b", "c"], "carrier": "electricity"})


def scores(**losses):
    """`last-week` has a loss of 10 for every series."""
    return {
        method: SERIES.assign(pinball_kwh=method_losses, skill_pct=[100 - 10 * loss for loss in method_losses])
        for method, method_losses in losses.items()
    }


@pytest.mark.parametrize(
    ("losses", "expected"),
    [
        (
            {"profile": [8, 8, 8], "auto": [4, 6, 9]},
            "auto did best: its pinball loss was 25.0% lower than that of profile",
        ),
        ({"auto": [4, 6, 11]}, "40.0% lower than that of last-week for the median series, and it was lower for 2 of 3"),
        ({"auto": [12, 12, 9]}, "last-week did better: the median series' pinball loss was 20.0% higher with auto."),
        ({"auto": [8, 8, 8], "profile": [8, 8, 8]}, "did about equally well"),
    ],
)
def test_the_verdict_names_the_better_method(losses, expected):
    assert expected in verdict(scores(**losses))


def test_whether_transfer_helped_is_answered_for_each_series():
    answers = transfer_answers(SERIES, scores(auto=[4, 8, 10], profile=[8, 8, 8]))
    assert [answers[row][0].partition(".")[0] for row in range(3)] == ["Yes", "It made no clear difference", "No"]
    assert "50.0% lower than that of profile" in answers[0][0]


def test_the_page_says_when_forecasts_were_issued_and_how_often_models_were_trained(backtested):
    backtest = replace(backtested.backtest, issue_at=time(10), refit_days=7)
    context = backtest_page(backtested, backtest, Page(backtested.lake, "index")).context
    assert context["issue_clock"] == "10:00 on the day before"
    assert "retrained as in a lake, at least every 7 days" in context["lede"]
