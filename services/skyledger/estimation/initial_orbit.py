"""An orbit from one radar track, by fitting a state vector to it (Pastor, 2022, §2.2)."""

import numpy as np

from skyledger.astro.constants import MU_KM3_S2
from skyledger.astro.elements import equinoctial_from_cartesian
from skyledger.estimation.dynamics import AnalyticDynamics, with_usual_coefficients
from skyledger.estimation.least_squares import Fits, fit_orbits
from skyledger.estimation.residuals import Packed
from skyledger.model import attributable as column
from skyledger.model.arrays import Floats

_FASTEST = 0.97  # of the speed of escape: noise may carry a first guess beyond it


def initial_orbits(packed: Packed, summaries: Floats) -> Fits:
    """The orbit of each attributable at its epoch. Range-rate helps, but is not needed.

    The fit fails for a tracklet with no range, or too short to give a velocity.
    """
    states = _first_guesses(summaries)
    elements = with_usual_coefficients(equinoctial_from_cartesian(states))
    members = np.arange(len(states))[:, None]
    return fit_orbits(AnalyticDynamics(), packed, members, packed.tt_s, elements, states[:, None])


def _first_guesses(summaries: Floats) -> Floats:
    site, direction, turning = np.split(
        summaries[:, : column.AT_RANGE_KM], [column.AT_DIRECTION, column.AT_DIRECTION_RATE], axis=1
    )
    range_km = summaries[:, [column.AT_RANGE_KM]]
    position = site[:, :3] + range_km * direction
    velocity = site[:, 3:] + range_km * turning
    velocity += summaries[:, [column.AT_RANGE_RATE_KM_S]] * direction
    escape = np.sqrt(2 * MU_KM3_S2 / np.linalg.norm(position, axis=1))
    velocity *= np.minimum(1.0, _FASTEST * escape / np.linalg.norm(velocity, axis=1))[:, None]
    return np.hstack([position, velocity])
