"""How all five methods forecast a day ahead: a starting profile, a network's correction, and recent errors."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from loadkin.features.portfolio import Portfolio
from loadkin.methods.papers.intervals import error_origins, small_sample_factor
from loadkin.methods.papers.network import PaperNetwork, middle, roll
from loadkin.methods.papers.starting_profile import PROFILE_DAYS, StartingProfile
from loadkin.methods.papers.windows import Domain
from loadkin.quantiles import LEVELS, MEDIAN

ERROR_DAYS = 28
CONTEXT_DAYS = ERROR_DAYS + PROFILE_DAYS
"""The days read before the last reading. The limit keeps a forecast the same however much history it is given."""

_SHARES = np.linspace(0, 1, 11)
_MARGIN = 0.1  # The whole correction must save this much of the error, since a few days are weak evidence.
_FIRST_DAYS_EDGES = (3, 6, 12)  # Of the spans of lead that have a share each. From then on, a span is a day.
_ERROR_HALF_LIFE_DAYS = 14
_NEAR_LEAD_HOURS = 1.5  # The standard deviation of the kernel that pools the errors of neighbouring leads.
_OTHER_LEADS, _OTHER_KIND = 0.02, 0.2  # Weights of errors at any other lead, and on a day of the other kind.


def with_deviations(portfolio: Portfolio, rows: Sequence[int], first_hour: int = 0) -> Portfolio:
    """Replaces these rows' load by its deviation from the starting profile."""
    load = portfolio.load.copy()
    for row in rows:
        load[row] = StartingProfile.of(portfolio, row, first_hour).deviations()[: portfolio.now]
    return replace(portfolio, load=load)


def corrections(network: PaperNetwork, domain: Domain, origins: np.ndarray, hours: int) -> np.ndarray:
    """Returns the network's scaled corrections to the profile, as [origins, hours, carriers]."""
    return middle(roll(network, domain, torch.from_numpy(origins), hours)).cpu().numpy()


def held_out_errors(
    network: PaperNetwork, held_out: Domain, profiles: Sequence[StartingProfile], spreads: Sequence[float], horizon: int
) -> np.ndarray:
    """[carriers, spans of lead, shares] the held-out hours' absolute error in kWh, by share of the correction."""
    origins, leads = error_origins(held_out, horizon)
    labelled = held_out.windows_at(origins, leads).actual.isfinite().cpu().numpy()
    starts = origins.numpy()[:, None]
    forecast = corrections(network, held_out, starts[:, 0], leads) * spreads
    hours, tables = np.minimum(starts + np.arange(leads), len(held_out.inputs) - 1), []
    for place, profile in enumerate(profiles):
        residuals = np.where(labelled[:, :, place], profile.load[hours] - profile.at(hours, starts), np.nan)
        # Windows overlap, and an hour must count once beside the errors of later days.
        count = np.bincount(_spans(leads)) * min(held_out.labelled_days, ERROR_DAYS)
        weights = count / _by_span(np.isfinite(residuals)).clip(min=1)
        tables.append(_errors_by_share(residuals, forecast[:, :, place]) * weights[:, None])
    return np.stack(tables)


def best_shares(errors: np.ndarray) -> np.ndarray:
    """Returns the share of the correction that has the least error, given errors of [..., shares].

    Where there is nothing to choose by, none of the correction is taken.
    """
    return np.asarray(_SHARES[(errors * (1 + _MARGIN * _SHARES)).argmin(axis=-1)])


def recent_origins(origin: int) -> np.ndarray:
    """The origin, and then the same hour of the days before it."""
    return np.arange(origin, max(origin - 24 * ERROR_DAYS, 0) - 1, -24)


def corrected_quantiles(
    profile: StartingProfile, origins: np.ndarray, correction: np.ndarray, held_out: np.ndarray
) -> np.ndarray:
    """[hours, quantiles] from the first of the `recent_origins`, given their corrections: [origins, hours], or NaN.

    `held_out` is the series' part of `held_out_errors`. Further ahead than those reach, the profile stands alone.
    """
    hours = origins[:, None] + np.arange(correction.shape[1])
    points, actual = profile.at(hours, origins[:, None]), np.where(hours < origins[0], profile.load[hours], np.nan)
    recent = _errors_by_share(actual - points, correction)[: len(held_out)]
    shares = np.append(best_shares(recent + held_out[: len(recent)]), 0.0)
    points += shares[np.minimum(_spans(hours.shape[1]), len(recent))] * np.nan_to_num(correction)
    errors = np.where(profile.holiday[hours], np.nan, actual - points)[1:]  # A holiday has an allowance of its own.
    known = profile.load[np.isfinite(profile.load)]
    if np.isfinite(errors).any():
        offsets = _error_offsets(errors, profile.day_off[hours])
    else:
        offsets = np.quantile(known, LEVELS)[None]  # The load's own spread stands in.
    offsets = offsets - offsets[:, [MEDIAN]] + _holiday_offsets(profile, hours[0])
    return np.asarray(np.nan_to_num(points[0], nan=np.median(known[-24:]))[:, None] + offsets)


def _error_offsets(errors: np.ndarray, day_off: np.ndarray) -> np.ndarray:
    """[leads, quantiles] of errors [days back, leads]. `day_off` has one row more: first, that of the forecast.

    An error counts most if it is recent, at about the same lead, and on a day of the same kind.
    """
    days, leads = np.nonzero(np.isfinite(errors))
    offsets = np.empty((errors.shape[1], len(LEVELS)))
    for lead in range(len(offsets)):
        apart = np.abs(leads - lead)
        apart -= apart.min()  # A new meter has no errors yet at the furthest leads.
        weights = np.exp(-0.5 * (apart / _NEAR_LEAD_HOURS) ** 2) + _OTHER_LEADS * (apart < 24)
        weights *= 0.5 ** (days / _ERROR_HALF_LIFE_DAYS)
        weights *= np.where(day_off[days + 1, leads] == day_off[0, lead], 1, _OTHER_KIND)
        offsets[lead] = np.quantile(errors[days, leads], LEVELS, weights=weights, method="inverted_cdf")
    return offsets * small_sample_factor(len(np.unique(days)))


def _holiday_offsets(profile: StartingProfile, hours: np.ndarray) -> np.ndarray:
    """[hours, quantiles]. Many meters work through a public holiday, so one side of the interval allows for that."""
    holiday = profile.holiday[hours]
    if not holiday.any():
        return np.zeros((len(hours), len(LEVELS)))
    working = replace(profile, holiday=np.zeros_like(profile.holiday))
    gap = np.nan_to_num(holiday * (working.at(hours, hours[:1]) - profile.at(hours, hours[:1])))[:, None]
    return np.where(np.sign(np.array(LEVELS) - 0.5) == np.sign(gap), gap, 0)


def _errors_by_share(residuals: np.ndarray, correction: np.ndarray) -> np.ndarray:
    """Maps the profile's residuals and their corrections, [origins, hours], to [spans of lead, shares]."""
    return _by_span(np.abs(residuals[..., None] - correction[..., None] * _SHARES))


def _by_span(values: np.ndarray) -> np.ndarray:
    """Maps [origins, hours, ...] to the sum for each span of lead."""
    return np.add.reduceat(np.nansum(values, axis=0), np.unique(_spans(values.shape[1]), return_index=True)[1])


def _spans(hours: int) -> np.ndarray:
    """The span that each lead lies in."""
    return np.digitize(np.arange(hours), _FIRST_DAYS_EDGES) + np.arange(hours) // 24
