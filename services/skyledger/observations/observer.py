"""Where a sensor was at any time of a tracklet, whether on the ground or in orbit."""

import numpy as np

from skyledger.astro.frames import site_gcrf
from skyledger.compiled import allocating_kernel
from skyledger.model.arrays import Floats
from skyledger.model.sensor import Sensor
from skyledger.model.tracklet import Tracklet
from skyledger.observations.residuals import follow_short_arc

_FIT_ITERATIONS = 5


def observer_states(tracklet: Tracklet, sensor: Sensor, tt_s: Floats) -> Floats:
    """The sensor's GCRF position and velocity, shape (N, 6), at times within the tracklet.

    Files give an orbiting sensor's position at each observation, and seldom its velocity. So an
    orbit is fitted to the positions, and what it misses of them is interpolated and added.
    """
    if tracklet.observer_gcrf is None:
        return site_gcrf(sensor, tt_s)
    given, middle = tracklet.observer_gcrf, len(tracklet.tt_s) // 2
    offsets_s = tracklet.tt_s - tracklet.tt_s[middle]
    state = np.nan_to_num(given[middle])
    if len(given) > 1 and np.isnan(given[middle, 3]):
        state[3:] = (given[middle - 1, :3] - state[:3]) / offsets_s[middle - 1]
        for _ in range(_FIT_ITERATIONS):
            states, transitions = _short_arc(state, offsets_s)
            misses_km = (given - states)[:, :3].ravel()
            state += np.linalg.lstsq(transitions[:, :3].reshape(-1, 6), misses_km)[0]
    misses_km = (given - _short_arc(state, offsets_s)[0])[:, :3]
    states = _short_arc(state, tt_s - tracklet.tt_s[middle])[0]
    for axis in range(3):
        states[:, axis] += np.interp(tt_s, tracklet.tt_s, misses_km[:, axis])
    return states


@allocating_kernel
def _short_arc(state: Floats, offsets_s: Floats) -> tuple[Floats, Floats]:
    states, transitions = np.empty((len(offsets_s), 6)), np.empty((len(offsets_s), 6, 6))
    for i in range(len(offsets_s)):
        follow_short_arc(state, offsets_s[i], states[i], transitions[i])
    return states, transitions
