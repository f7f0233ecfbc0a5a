"""A closed-form propagator for scoring hypotheses: zonal terms to J4 and drag, at any eccentricity.

The secular rates are Brouwer's (1959). The periodic terms of J2 and J3 are his too, recast as a
stretch and three small turns of the local frame, so that no eccentricity or inclination is
singular. Mean elements are equinoctial, on the equator of date.
"""

import math

import numpy as np

from skyledger.astro.almanac import GCRF_FROM_CIRS, look_up
from skyledger.astro.constants import EARTH_RADIUS_KM, J2, J3, J4, MU_KM3_S2
from skyledger.astro.elements import (
    semi_major_axis_km,
    write_cartesian,
    write_equinoctial,
    write_state_and_jacobian,
)
from skyledger.astro.vectors import cross, dot, norm, plus, put, rotated, scaled, unit, vector_at
from skyledger.compiled import kernel, local_array
from skyledger.model.arrays import Floats
from skyledger.model.orbit import DRAG, RADIATION, STATE_SIZE

APSE, NODE, ADVANCE, DECAY = range(4)
"""Columns of `secular_rates`."""

# A static atmosphere for an active Sun. Its level is absorbed by the drag coefficient.
_ALTITUDES_KM = np.array([100.0, 150, 200, 300, 400, 500, 600, 700, 800, 1000, 1500, 3000])
_LOG_DENSITIES = np.log(
    [5e-7, 2e-9, 3.3e-10, 3.5e-11, 6e-12, 1.4e-12, 4e-13, 1.2e-13, 4e-14, 8e-15, 7e-16, 2e-17]
)


def propagate_analytic(tt_s: Floats, elements: Floats, targets: Floats) -> tuple[Floats, Floats]:
    """Osculating elements (N, K, S) at the target times (N, K), and their partials (N, K, S, S).

    The elements are NaN where the target is, or if the orbit is not an ellipse. The partials leave
    out periodic terms, a part in a thousand.
    """
    mean, energy_partials = mean_elements(tt_s, elements)
    out = np.full((*targets.shape, STATE_SIZE), np.nan)
    transition = np.zeros((*targets.shape, STATE_SIZE, STATE_SIZE))
    elapsed_s = np.ascontiguousarray(targets - tt_s[:, None])
    _propagate(mean, energy_partials, _equators(tt_s), elapsed_s, out, transition)
    return out, transition


def mean_elements(tt_s: Floats, elements: Floats) -> tuple[Floats, Floats]:
    """Mean elements (N, S), and the partials (N, S) of their mean motion by the osculating ones."""
    mean = np.array(elements, dtype=np.float64, order="C")
    energy_partials = np.zeros_like(mean)
    _to_mean(mean, _equators(tt_s), energy_partials)
    return mean, energy_partials


def density_kg_m3(altitude_km: Floats) -> Floats:
    """The atmosphere that this propagator's drag coefficient refers to."""
    density: Floats = np.exp(np.interp(altitude_km, _ALTITUDES_KM, _LOG_DENSITIES))
    return density


def secular_rates(mean: Floats) -> Floats:
    """Shape (N, 4): the rates of ϖ, Ω and λ (rad/s), then that of the mean motion (rad/s²) for a
    drag coefficient of 1 m²/kg."""
    rates = np.empty((len(mean), 4))
    _write_rates(np.ascontiguousarray(mean), rates)
    return rates


def _equators(tt_s: Floats) -> Floats:
    """The matrices from the frame of date to GCRF, by rows."""
    return look_up(tt_s, GCRF_FROM_CIRS, 9)


@kernel
def _shape(elements: Floats) -> tuple[float, float, float]:
    """The semi-major axis, √(1 - e²) and the cosine of the inclination."""
    tilt = elements[3] ** 2 + elements[4] ** 2
    axis_km = semi_major_axis_km(elements[0])
    return axis_km, math.sqrt(1.0 - elements[1] ** 2 - elements[2] ** 2), (1 - tilt) / (1 + tilt)


@kernel
def _zonal_rates(axis_km: float, eta: float, c: float) -> tuple[float, float, float, float]:
    """Rates of anomaly, perigee and node over n, and the mean disturbing energy over n²a²."""
    nearness = (EARTH_RADIUS_KM / (axis_km * eta * eta)) ** 2
    g2, g4 = 0.5 * J2 * nearness, -0.375 * J4 * nearness**2
    cc, ee = c * c, eta * eta
    first = scaled(1.5 * g2, (eta * (3.0 * cc - 1.0), 5.0 * cc - 1.0, -2.0 * c))
    anomaly = -15 + 16 * eta + 25 * ee + (30 - 96 * eta - 90 * ee) * cc
    anomaly += (105 + 144 * eta + 25 * ee) * cc * cc
    perigee = -35 + 24 * eta + 25 * ee + (90 - 192 * eta - 126 * ee) * cc
    perigee += (385 + 360 * eta + 45 * ee) * cc * cc
    node = 4 * c * (-5 + 12 * eta + 9 * ee - (35 + 36 * eta + 5 * ee) * cc)
    of_j4 = (
        3 * eta * (1 - ee) * (3 - 30 * cc + 35 * cc * cc),
        21 - 9 * ee + (126 * ee - 270) * cc + (385 - 189 * ee) * cc * cc,
        4 * (5 - 3 * ee) * c * (3 - 7 * cc),
    )
    second = plus(scaled(3 / 32 * g2 * g2, (eta * anomaly, perigee, node)), 5 / 16 * g4, of_j4)
    # Each order of the energy is homogeneous in Delaunay's momenta: Euler's theorem gives it.
    momenta = (1.0, eta, eta * c)
    energy = -dot(momenta, first) / 6.0 - dot(momenta, second) / 10.0
    return first[0] + second[0], first[1] + second[1], first[2] + second[2], energy


@kernel
def _decay(axis_km: float, eccentricity: float) -> tuple[float, float, float]:
    """For unit drag coefficient, after King-Hele: ṅ/n², the share of the loss of semi-major axis
    that comes off a·e, and the scale height at perigee."""
    altitude_km = max(axis_km * (1.0 - eccentricity) - EARTH_RADIUS_KM, _ALTITUDES_KM[0])
    band = 0
    while band < len(_ALTITUDES_KM) - 2 and altitude_km > _ALTITUDES_KM[band + 1]:
        band += 1
    scale_km = _ALTITUDES_KM[band + 1] - _ALTITUDES_KM[band]
    scale_km /= _LOG_DENSITIES[band] - _LOG_DENSITIES[band + 1]
    density = math.exp(_LOG_DENSITIES[band] - (altitude_km - _ALTITUDES_KM[band]) / scale_km)
    # A smooth scale height, so that the fit meets no step at the edge of a band.
    scale_km = 20.0 + 0.11 * altitude_km
    z = axis_km * eccentricity / scale_km
    near_perigee = (1.0 + 0.6 * z) / math.sqrt(1.0 + z * (3.2 + z * (2.4 + 2.26 * z)))
    speed = (1.0 + eccentricity) * math.sqrt((1.0 + eccentricity) / (1.0 - eccentricity))
    return 1.5e3 * density * axis_km * near_perigee * speed, z / math.sqrt(z * z + 4.0), scale_km


@kernel
def _write_rates(mean: Floats, rates: Floats) -> None:
    for i in range(len(rates)):
        n, (axis_km, eta, c) = mean[i, 0], _shape(mean[i])
        anomaly, perigee, node, _ = _zonal_rates(axis_km, eta, c)
        put(rates[i], scaled(n, (perigee + node, node, 1.0 + anomaly + perigee + node)))
        rates[i, DECAY] = _decay(axis_km, math.hypot(mean[i, 1], mean[i, 2]))[0] * n * n


@kernel
def write_drift(mean: Floats, elapsed_s: float, out: Floats, transition: Floats) -> None:
    """Carry mean elements over a time, and write their partials (S, S)."""
    n, h, k, p, q = mean[0], mean[1], mean[2], mean[3], mean[4]
    axis_km, eta, c = _shape(mean)
    eccentricity = math.hypot(h, k)
    anomaly, perigee, node, _ = _zonal_rates(axis_km, eta, c)
    decay, rounding, scale_km = _decay(axis_km, eccentricity)

    swept = n * elapsed_s
    gain = decay * swept  # of the mean motion, relative, for unit drag coefficient
    # The air thickens as the perigee sinks, by this many scale heights.
    sinking = (2 / 3) * gain * mean[DRAG] * axis_km * (1.0 - rounding) / scale_km
    sinking = min(max(sinking, -0.5), 1.0) if mean[DRAG] > 0.0 else 0.0
    lead = 0.5 * swept * gain * (1.0 + sinking / 3.0) * mean[DRAG]
    shrink = -(2 / 3) * gain * (1.0 - eccentricity) * rounding / max(eccentricity, 1e-12)
    kept = math.exp(shrink * mean[DRAG])

    turned = swept + (7 / 3) * lead
    apse_rad, node_rad = (perigee + node) * turned, node * turned
    out[0] = n * (1.0 + gain * (1.0 + sinking / 2.0) * mean[DRAG])
    out[5] = mean[5] + swept + lead + anomaly * turned + apse_rad
    out[DRAG], out[RADIATION] = mean[DRAG], mean[RADIATION]
    for i in range(STATE_SIZE):
        for j in range(STATE_SIZE):
            transition[i, j] = 1.0 if i == j else 0.0
    for i, angle_rad, factor in ((1, apse_rad, kept), (3, node_rad, 1.0)):
        cosine, sine = factor * math.cos(angle_rad), factor * math.sin(angle_rad)
        out[i] = cosine * mean[i] + sine * mean[i + 1]
        out[i + 1] = cosine * mean[i + 1] - sine * mean[i]
        transition[i, i], transition[i, i + 1] = cosine, sine
        transition[i + 1, i], transition[i + 1, i + 1] = -sine, cosine

    lead_by_drag = 0.5 * swept * gain * (1.0 + 2.0 * sinking / 3.0)
    slope = 0.75 * J2 * (EARTH_RADIUS_KM / (axis_km * eta * eta)) ** 2 * turned
    by_tilt, by_eccentricity = -((1.0 + c) ** 2), 1.0 / (eta * eta)
    for j, by_turned, by_eta, by_c in (
        (0, (7 / 3) * elapsed_s, 0.0, 0.0),
        (1, 0.0, h * by_eccentricity, 0.0),
        (2, 0.0, k * by_eccentricity, 0.0),
        (3, 0.0, 0.0, p * by_tilt),
        (4, 0.0, 0.0, q * by_tilt),
        (DRAG, (7 / 3) * lead_by_drag, 0.0, 0.0),
    ):
        of_node = node * by_turned + 4.0 * node_rad * by_eta - 2.0 * slope * by_c
        of_apse = (perigee + node) * by_turned + 4.0 * apse_rad * by_eta
        of_apse += (10.0 * c - 2.0) * slope * by_c
        of_anomaly = anomaly * (by_turned + 3.0 * turned * by_eta) + 6.0 * eta * c * slope * by_c
        transition[1, j] += out[2] * of_apse
        transition[2, j] -= out[1] * of_apse
        transition[3, j] += out[4] * of_node
        transition[4, j] -= out[3] * of_node
        transition[5, j] += of_apse + of_anomaly
    transition[5, 0] += elapsed_s
    transition[5, DRAG] += lead_by_drag
    transition[0, DRAG] = n * gain * (1.0 + sinking)
    transition[1, DRAG] += out[1] * shrink
    transition[2, DRAG] += out[2] * shrink


@kernel
def _add_periodic(state: Floats, sign: float) -> None:
    """Add the periodic terms to a state on the equator of date, or take them off."""
    position, velocity = vector_at(state), vector_at(state[3:])
    radius, momentum = norm(position), norm(cross(position, velocity))
    up, pole = unit(position), unit(cross(position, velocity))
    ahead, climb = cross(pole, up), dot(velocity, up)
    latus = momentum**2 / MU_KM3_S2
    kappa, sigma = latus / radius - 1.0, latus * climb / momentum  # e cos f, e sin f
    eta = math.sqrt(1.0 - kappa**2 - sigma**2)
    centre = 2.0 * math.atan(sigma / (1.0 + eta + kappa)) + eta * sigma / (1.0 + kappa)  # f - M
    xi, chi, c = up[2], ahead[2], pole[2]  # sin i sin u, sin i cos u, cos i
    cos2, sin2, mean = chi * chi - xi * xi, 2.0 * xi * chi, 3.0 * c * c - 1.0
    e2 = -sign * 0.25 * J2 * (EARTH_RADIUS_KM / latus) ** 2
    e3 = sign * 0.5 * (J3 / J2) * EARTH_RADIUS_KM / latus
    square = (1.0 + kappa) ** 2

    outward = e2 * (mean * (kappa / (1 + eta) + 2 * eta / (1 + kappa) + 1) - cos2) + e3 * xi
    rising = e2 * (2 * square * sin2 - mean * sigma * (eta + square / (1 + eta)))
    rising += e3 * square * chi
    spin = e3 * (kappa * xi - sigma * chi) - e2 * ((3 + 4 * kappa) * cos2 + 2 * sigma * sin2)
    advance = 2 * sigma * (cos2 - mean * (1 + (1 + kappa / 2) / (1 + eta))) - 3 * mean * centre
    advance = e2 * (advance - (0.5 + 2 * kappa) * sin2) + e3 * (2 + kappa) * chi
    lift = c * (e2 * ((3 + 4 * kappa) * xi - (8 * sigma + 6 * centre) * chi) + e3 * kappa)
    bank = c * (e2 * ((4 * sigma + 6 * centre) * xi - (3 + 4 * kappa) * chi) - e3 * sigma)

    up, ahead = (
        unit(plus(plus(up, advance, ahead), lift, pole)),
        unit(plus(plus(ahead, -advance, up), bank, pole)),
    )
    radius += latus * outward
    climb += momentum / latus * rising
    put(state, scaled(radius, up))
    put(state[3:], plus(scaled(climb, up), momentum * (1.0 + spin) / radius, ahead))


@kernel
def _to_mean(elements: Floats, equators: Floats, energy_partials: Floats) -> None:
    """In place. The mean motion comes from the energy, which holds to second order in J2."""
    state, jacobian = local_array(6), local_array(6, 6)
    for i in range(len(elements)):
        own, m = elements[i], equators[i]
        write_state_and_jacobian(own, state, jacobian)
        position, north = vector_at(state), (m[2], m[5], m[8])
        radius = norm(position)
        s, ratio, well = dot(position, north) / radius, EARTH_RADIUS_KM / radius, MU_KM3_S2 / radius
        higher = J3 * s * (2.5 * s * s - 1.5) + J4 * ratio * (s * s * (35 * s * s - 30) + 3) / 8
        potential = well * ratio**2 * (J2 * (1.5 * s * s - 0.5) + ratio * higher)
        binding = 0.5 * (MU_KM3_S2 * own[0]) ** (2.0 / 3.0) - potential
        gradient = plus(scaled(3.0 * s, north), (1.5 - 7.5 * s * s) / radius, position)
        gradient = scaled(-1.5 * own[0] * well * J2 * ratio**2 / (radius * binding), gradient)
        for j in range(6):
            energy_partials[i, j] = dot(gradient, (jacobian[0, j], jacobian[1, j], jacobian[2, j]))
        energy_partials[i, 0] += 1.0

        for j in (0, 3):
            x, y, z = vector_at(state[j:])
            for k in range(3):
                state[j + k] = m[k] * x + m[k + 3] * y + m[k + 6] * z
        _add_periodic(state, -1.0)
        write_equinoctial(state, own)
        axis_km, eta, c = _shape(own)
        own[0] = (binding / (0.5 - _zonal_rates(axis_km, eta, c)[3])) ** 1.5 / MU_KM3_S2
        oblate = 4.5 * own[0] * J2 * (EARTH_RADIUS_KM / axis_km) ** 2 / eta**3
        for j in range(1, 5):
            slope = (0.5 - 1.5 * c * c) / eta**2 if j < 3 else c * (1.0 + c) ** 2
            energy_partials[i, j] += oblate * slope * own[j]


@kernel
def _propagate(
    mean: Floats,
    energy_partials: Floats,
    equators: Floats,
    elapsed_s: Floats,
    out: Floats,
    transition: Floats,
) -> None:
    state = local_array(6)
    for i in range(len(mean)):
        for k in range(elapsed_s.shape[1]):
            if math.isnan(elapsed_s[i, k]):
                continue
            write_drift(mean[i], elapsed_s[i, k], out[i, k], transition[i, k])
            by_mean_motion = transition[i, k, 5, 0]
            for j in range(6):
                transition[i, k, 5, j] += by_mean_motion * (energy_partials[i, j] - (j == 0))
            write_cartesian(out[i, k], state)
            _add_periodic(state, 1.0)
            put(state, rotated(equators[i], vector_at(state)))
            put(state[3:], rotated(equators[i], vector_at(state[3:])))
            write_equinoctial(state, out[i, k])
