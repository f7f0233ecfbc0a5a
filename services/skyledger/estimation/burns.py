"""When an object burned, and by how much, from its orbits before and after."""

from typing import NamedTuple

import numpy as np

from skyledger.astro.elements import cartesian_from_equinoctial, cartesian_jacobian
from skyledger.estimation.filter import Filter
from skyledger.estimation.gaussians import mapped
from skyledger.model.arrays import Floats
from skyledger.model.orbit import MOTION, Estimate

_SAMPLES_PER_TURN = 36
_MOST_SAMPLES = 1500
_POSITION_FLOOR_KM = 0.02


class Burn(NamedTuple):
    tt_s: float
    delta_v_rtn_m_s: Floats
    """Radial, along the track, and normal to the plane."""


def estimate_burn(
    orbit_filter: Filter, before: Estimate, after: Estimate, latest_tt_s: float
) -> Burn | None:
    """The burn is where the two orbits meet; of several such places, the one of least Δv.

    It is sought from the epoch of `before` to `latest_tt_s`. None if neither can be propagated.
    """
    turns = (latest_tt_s - before.tt_s) * before.elements[MOTION] / (2 * np.pi)
    samples = int(np.clip(turns * _SAMPLES_PER_TURN, _SAMPLES_PER_TURN, _MOST_SAMPLES))
    tt_s = np.linspace(before.tt_s, latest_tt_s, samples)
    elements = np.array([before.elements, after.elements])
    moved = orbit_filter.propagator.propagate(
        [before.tt_s, after.tt_s], cartesian_from_equinoctial(elements), np.tile(tt_s, (2, 1))
    )
    if not np.isfinite(moved.states).all():
        return None
    transition = moved.transition[:, :, :6] @ cartesian_jacobian(elements)[:, None]
    spread = mapped(transition, np.array([before.covariance, after.covariance])[:, None]).sum(
        axis=0
    )
    apart = (moved.states[1] - moved.states[0])[:, :6]
    # Both orbits pass through the place of the burn, which sharpens the difference in velocity.
    place = spread[:, :3, :3] + _POSITION_FLOOR_KM**2 * np.eye(3)
    weighted = np.linalg.solve(place, apart[:, :3, None])
    kicks = apart[:, 3:] - (spread[:, 3:, :3] @ weighted)[:, :, 0]
    sizes = np.linalg.norm(kicks, axis=1)
    best = int(np.argmin(np.sum(apart[:, :3] * weighted[:, :, 0], axis=1) + 6 * np.log(sizes)))
    position, velocity = moved.states[0, best, :3], moved.states[0, best, 3:6]
    normal = np.cross(position, velocity)
    axes = np.array([position, np.cross(normal, position), normal])
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    return Burn(float(tt_s[best]), 1000 * axes @ kicks[best])
