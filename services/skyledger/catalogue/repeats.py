"""Recognising a pass that arrives again under another identifier, or rounded differently."""

from collections.abc import Mapping, Sequence

import numpy as np

from skyledger.astro.constants import ARCSEC_RAD
from skyledger.model.arrays import Floats, Ints
from skyledger.model.sensor import Sensor
from skyledger.model.tracklet import ANGLE_1, ANGLE_2, Tracklet
from skyledger.store import tables
from skyledger.store.store import Store

_SAME_TIME_S = 0.05  # the MPC's format rounds times to 1e-6 days, or by up to 0.043 s
_SAME_SIGMAS = 0.5  # RMS; two objects at one place would differ by 1.4 sigmas, from noise alone
_ROUNDING = np.array([ARCSEC_RAD, ARCSEC_RAD, 1e-3, 1e-6])  # rad, rad, km and km/s
_SCREEN_TOLERANCES = 6.0  # for the one observation by which pairs are screened
EPOCH_MARGIN_S = 90.0
"""A stored epoch is corrected for the sensor's clock, by up to TT - UTC."""


def find_originals(
    store: Store, tracklets: Sequence[Tracklet], sensors: Mapping[str, Sensor]
) -> list[list[Tracklet]]:
    """For each tracklet, those in the store or earlier in the list that it repeats.

    It repeats another if one sensor made both, and most of its observations are also the other's.
    """
    found: list[list[Tracklet]] = [[] for _ in tracklets]
    if not tracklets:
        return found
    observing = {tracklet.sensor_id for tracklet in tracklets}
    margin_s = EPOCH_MARGIN_S + max(abs(sensors[name].clock_bias_s) for name in observing)
    stored = [
        other for other in _stored_near(store, tracklets, margin_s) if other.sensor_id in observing
    ]
    for sensor_id in observing:
        tolerance = _tolerance(sensors[sensor_id])
        places = [n for n, tracklet in enumerate(tracklets) if tracklet.sensor_id == sensor_id]
        own = [other for other in stored if other.sensor_id == sensor_id]
        first_new = len(own)
        own += [tracklets[place] for place in places]
        for later, earlier in _screen(own, first_new, tolerance).tolist():
            if _repeats(own[later], own[earlier], tolerance):
                found[places[later - first_new]].append(own[earlier])
    return found


def _stored_near(store: Store, tracklets: Sequence[Tracklet], margin_s: float) -> list[Tracklet]:
    starts_tt_s = np.array([tracklet.tt_s.item(0) for tracklet in tracklets])
    ends_tt_s = np.array([tracklet.tt_s.item(-1) for tracklet in tracklets])
    margins_s = ends_tt_s - starts_tt_s + margin_s
    # With their lower and upper ends sorted apart, the spans part where a gap lies between the two.
    lows, highs = np.sort(starts_tt_s - margins_s), np.sort(ends_tt_s + margins_s)
    gaps = np.flatnonzero(lows[1:] > highs[:-1])
    spans = zip(lows[[0, *gaps + 1]].tolist(), highs[[*gaps, -1]].tolist(), strict=True)
    keys = store.within(tables.TRACKLETS_BY_TIME, spans)
    return list(store.get_many(tables.TRACKLET, keys).values())


def _tolerance(sensor: Sensor) -> Floats:
    angle_rad = sensor.sigma_angle_arcsec * ARCSEC_RAD
    ranging = [
        (sigma or 0.0) / 1e3 for sigma in (sensor.sigma_range_m, sensor.sigma_range_rate_m_s)
    ]
    sigmas: Floats = np.array([angle_rad, angle_rad, *ranging])
    return (_SAME_SIGMAS * sigmas).clip(_ROUNDING)


def _screen(tracklets: Sequence[Tracklet], first_new: int, tolerance: Floats) -> Ints:
    """Pairs (new, earlier) in which the new one's middle observation is near one of the other's."""
    counts = np.array([len(tracklet.tt_s) for tracklet in tracklets])
    owners = np.repeat(np.arange(len(tracklets)), counts)
    tt_s = np.concatenate([tracklet.tt_s for tracklet in tracklets])
    values = np.concatenate([tracklet.values for tracklet in tracklets])
    middles = (np.cumsum(counts) - (counts + 1) // 2)[first_new:]
    order = tt_s.argsort()
    low, high = np.searchsorted(tt_s[order], tt_s[middles] + [[-_SAME_TIME_S], [_SAME_TIME_S]])
    widths = high - low
    ours = np.repeat(middles, widths)
    theirs = order[np.arange(widths.sum()) + np.repeat(high - np.cumsum(widths), widths)]
    earlier = owners[theirs] < owners[ours]
    ours, theirs = ours[earlier], theirs[earlier]
    apart = np.abs(_differences(values[ours], values[theirs])) > _SCREEN_TOLERANCES * tolerance
    pairs: Ints = np.column_stack([owners[ours], owners[theirs]])[~apart.any(axis=1)]
    return np.unique(pairs, axis=0) if len(pairs) else pairs


def _repeats(new: Tracklet, old: Tracklet, tolerance: Floats) -> bool:
    nearest = np.searchsorted((old.tt_s[1:] + old.tt_s[:-1]) / 2, new.tt_s)
    matched = np.abs(old.tt_s[nearest] - new.tt_s) <= _SAME_TIME_S
    if new.angle_frame != old.angle_frame or 2 * matched.sum() <= len(matched):
        return False
    squares = (_differences(new.values[matched], old.values[nearest[matched]]) / tolerance) ** 2
    counts = np.isfinite(squares).sum(axis=0)
    return bool(counts.any() and (np.nansum(squares, axis=0) <= counts).all())


def _differences(one: Floats, other: Floats) -> Floats:
    """Shape (N, 4), with the first angle's on the sky. NaN where either was not measured."""
    differences = one - other
    wrapped = (differences[:, ANGLE_1] + np.pi) % (2 * np.pi) - np.pi
    differences[:, ANGLE_1] = wrapped * np.cos(one[:, ANGLE_2])
    return differences
