"""What the Sun and the Moon do to a high orbit over days, to first order.

Gauss's equations are integrated along the unperturbed ellipse, in eccentric longitude so that
perigee is resolved. Sunlight pushes on a sphere, and the Earth's shadow is ignored.
"""

import math

import numpy as np

from skyledger.astro.almanac import ALMANAC, SUN_KM, as_times, write_almanac
from skyledger.astro.constants import (
    AU_KM,
    DAY_S,
    MOON_MU_KM3_S2,
    SOLAR_PRESSURE_N_M2,
    SUN_MU_KM3_S2,
)
from skyledger.astro.daily import Table
from skyledger.astro.elements import (
    eccentric_longitude,
    write_cartesian,
    write_equinoctial_jacobian,
)
from skyledger.astro.vectors import Vector, dot, norm, plus, scaled, vector_at
from skyledger.compiled import kernel, local_array
from skyledger.model.arrays import Floats

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)
_PANEL_RAD = math.pi / 2
_LONGEST_S = 60 * DAY_S  # far beyond where a first-order theory means anything


def lunisolar_drift(tt_s: Floats, elements: Floats, targets_tt_s: Floats) -> tuple[Floats, Floats]:
    """What to add to the osculating elements at each target: for gravity, and for each m²/kg of
    radiation coefficient.

    Epochs have shape (N,), elements (N, 6+) and targets (N, K), padded with NaN. Both results have
    shape (N, K, 6), and are zero for padding. Targets cost least when in order of time.
    """
    epochs_tt_s = as_times(tt_s)
    elapsed_s = np.clip(targets_tt_s - epochs_tt_s[:, None], -_LONGEST_S, _LONGEST_S)
    known_s = np.nan_to_num(elapsed_s)
    first_s, last_s = known_s.min(axis=1, initial=0.0), known_s.max(axis=1, initial=0.0)
    almanac = ALMANAC.covering(epochs_tt_s + first_s, epochs_tt_s + last_s)
    drift = np.zeros((*elapsed_s.shape, 2, 6))
    orbits = np.array(elements[:, :6], order="C")
    _write_drifts(almanac, epochs_tt_s, orbits, np.ascontiguousarray(elapsed_s), drift)
    return drift[:, :, 0], drift[:, :, 1]


@kernel
def _tide(position: Vector, body: Vector, mu_km3_s2: float) -> Vector:
    """A body's pull on the object, less its pull on the Earth."""
    towards = plus(body, -1.0, position)
    return plus(scaled(mu_km3_s2 / norm(towards) ** 3, towards), -mu_km3_s2 / norm(body) ** 3, body)


@kernel
def _write_drifts(
    almanac: Table, tt_s: Floats, elements: Floats, elapsed_s: Floats, out: Floats
) -> None:
    moved, state, bodies, gauss = local_array(6), local_array(6), local_array(6), local_array(6, 6)
    total = local_array(2, 6)
    for i in range(len(elements)):
        n, h, k, start = elements[i, 0], elements[i, 1], elements[i, 2], elements[i, 5]
        if not (0.0 < n < 1.0 and h * h + k * k < 1.0 and math.isfinite(start)):
            continue
        for j in range(6):
            moved[j], total[0, j], total[1, j] = elements[i, j], 0.0, 0.0
        reached = eccentric_longitude(h, k, start)
        for target in range(elapsed_s.shape[1]):
            if math.isnan(elapsed_s[i, target]):
                continue
            goal = eccentric_longitude(h, k, start + n * elapsed_s[i, target])
            panels = math.ceil(abs(goal - reached) / _PANEL_RAD)
            for node in range(panels * len(_NODES)):
                panel, within = divmod(node, len(_NODES))
                half_rad = 0.5 * (goal - reached) / panels
                longitude = reached + half_rad * (2 * panel + 1 + _NODES[within])
                sine, cosine = math.sin(longitude), math.cos(longitude)
                moved[5] = longitude + h * cosine - k * sine
                time_s = (moved[5] - start) / n
                weight_s = _WEIGHTS[within] * half_rad * (1.0 - k * cosine - h * sine) / n
                write_cartesian(moved, state)
                write_equinoctial_jacobian(moved, gauss)
                write_almanac(almanac, tt_s[i] + time_s, SUN_KM, bodies)
                _accumulate(vector_at(state), bodies, gauss, time_s, weight_s, total)
            reached = goal
            for force in range(2):
                for j in range(6):
                    out[i, target, force, j] = total[force, j]
                out[i, target, force, 5] += elapsed_s[i, target] * total[force, 0]


@kernel
def _accumulate(
    position: Vector, bodies: Floats, gauss: Floats, time_s: float, weight_s: float, total: Floats
) -> None:
    """Add one node's impulses. A change of mean motion is booked as if made at the epoch."""
    sun, moon = vector_at(bodies), vector_at(bodies[3:])
    gravity = plus(_tide(position, sun, SUN_MU_KM3_S2), 1.0, _tide(position, moon, MOON_MU_KM3_S2))
    light = scaled(-1e-3 * SOLAR_PRESSURE_N_M2 * AU_KM**2 / norm(sun) ** 3, sun)
    for force, acceleration in enumerate((gravity, light)):
        for j in range(6):
            change = weight_s * dot((gauss[j, 3], gauss[j, 4], gauss[j, 5]), acceleration)
            total[force, j] += change
            if j == 0:
                total[force, 5] -= time_s * change
