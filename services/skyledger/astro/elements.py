"""Osculating equinoctial elements (n, h, k, p, q, λ) in GCRF, and their partial derivatives.

h = e sin ϖ, k = e cos ϖ, p = tan(i/2) sin Ω, q = tan(i/2) cos Ω, and λ is the mean longitude.
They are regular for every bound orbit but one inclined by exactly 180°. The formulae are those of
Broucke and Cefola (1972). The kernels touch only the first six entries, rows and columns.
"""

import math

import numpy as np

from skyledger.astro.constants import EARTH_RADIUS_KM, MU_KM3_S2
from skyledger.astro.lanes import Lanes, Rows, any_lane, cosine_and_sine
from skyledger.astro.vectors import Vector, cross, dot, norm, plus, put, scaled, unit, vector_at
from skyledger.compiled import kernel, local_array
from skyledger.model.arrays import Floats

_Axes = tuple[Vector, Vector, Vector]
_SHORT_STEP_RAD = 0.1


def semi_major_axes_km(motion_rad_s: Floats) -> Floats:
    axes_km: Floats = np.cbrt(MU_KM3_S2 / motion_rad_s**2)
    return axes_km


def perigee_heights_km(elements: Floats) -> Floats:
    """Above the equator's radius."""
    eccentricity = np.hypot(elements[..., 1], elements[..., 2])
    heights_km: Floats = semi_major_axes_km(elements[..., 0]) * (1 - eccentricity) - EARTH_RADIUS_KM
    return heights_km


def cartesian_from_equinoctial(elements: Floats) -> Floats:
    """States from elements, shape (N, S) or (N, 6); further columns pass through."""
    out = np.array(elements, dtype=np.float64, order="C")
    _convert(out.reshape(-1, out.shape[-1]), True)
    return out


def equinoctial_from_cartesian(states: Floats) -> Floats:
    """The inverse, with λ in [-π, π]; NaN for an unbound state."""
    out = np.array(states, dtype=np.float64, order="C")
    _convert(out.reshape(-1, out.shape[-1]), False)
    return out


def cartesian_jacobian(elements: Floats) -> Floats:
    """∂state/∂elements, shape (N, S, S)."""
    return _jacobians(elements, to_cartesian=True)


def equinoctial_jacobian(elements: Floats) -> Floats:
    """∂elements/∂state at these elements, shape (N, S, S)."""
    return _jacobians(elements, to_cartesian=False)


def _jacobians(elements: Floats, to_cartesian: bool) -> Floats:
    width = elements.shape[-1]
    rows = np.array(elements, dtype=np.float64, order="C").reshape(-1, width)
    out = np.zeros((len(rows), width, width))
    _write_jacobians(rows, to_cartesian, out)
    return out.reshape(*elements.shape, width)


@kernel
def semi_major_axis_km(motion_rad_s: float) -> float:
    return float((MU_KM3_S2 / motion_rad_s**2) ** (1.0 / 3.0))


@kernel
def orbit_axes(p: float, q: float) -> _Axes:
    """The equinoctial frame: f and g in the orbit's plane, w along its pole."""
    scale = 1.0 / (1.0 + p * p + q * q)
    return (
        scaled(scale, (1.0 - p * p + q * q, 2.0 * p * q, -2.0 * p)),
        scaled(scale, (2.0 * p * q, 1.0 + p * p - q * q, 2.0 * q)),
        scaled(scale, (2.0 * p, -2.0 * q, 1.0 - p * p - q * q)),
    )


@kernel
def _in_gcrf(axes: _Axes, a: Vector) -> Vector:
    return plus(plus(scaled(a[0], axes[0]), a[1], axes[1]), a[2], axes[2])


@kernel
def eccentric_longitude(h: float, k: float, mean_longitude: float) -> float:
    """In the same turn. With h = 0 and k = e, it is the eccentric anomaly of a mean anomaly."""
    sine, cosine = _solve_kepler(h, k, mean_longitude)
    return mean_longitude + k * sine - h * cosine


@kernel
def _solve_kepler(h: float, k: float, mean_longitude: float) -> tuple[float, float]:
    """The sine and cosine of F in Kepler's equation λ = F + h cos F - k sin F, by Halley's rule."""
    sine, cosine = math.sin(mean_longitude), math.cos(mean_longitude)
    lead = 0.0  # F - λ
    if h * h + k * k > 0.25:
        # Danby's start, from which the iteration converges at any eccentricity.
        lead = math.copysign(0.85 * math.sqrt(h * h + k * k), k * sine - h * cosine)
        sine, cosine = stepped(sine, cosine, lead)
    for _ in range(30):
        e_sine, slope = k * sine - h * cosine, 1.0 - k * cosine - h * sine
        miss = lead - e_sine
        step = -miss / max(slope - 0.5 * miss * e_sine / slope, 0.5 * slope)
        lead += step
        sine, cosine = stepped(sine, cosine, step)
        if not abs(step) > 1e-6:
            break
    return sine, cosine


@kernel
def stepped(sine: float, cosine: float, step_rad: float) -> tuple[float, float]:
    """The sine and cosine of an angle after a step. For a short one, a series is exact."""
    if abs(step_rad) < _SHORT_STEP_RAD:
        s = step_rad * step_rad
        along = 1 + s * (-1 / 2 + s * (1 / 24 + s * (-1 / 720 + s * (1 / 40320))))
        across = step_rad * (1 + s * (-1 / 6 + s * (1 / 120 + s * (-1 / 5040 + s * (1 / 362880)))))
    else:
        along, across = math.cos(step_rad), math.sin(step_rad)
    return sine * along + cosine * across, cosine * along - sine * across


@kernel
def _in_plane(elements: Floats) -> tuple[float, float, float, float, float, float]:
    """The semi-major axis, √(1 - e²), and position and velocity along f and g."""
    n, h, k = elements[0], elements[1], elements[2]
    a = semi_major_axis_km(n) if n > 0.0 else math.nan
    sine, cosine = _solve_kepler(h, k, elements[5])
    return _on_ellipse(n, a, h, k, sine, cosine)


@kernel
def _on_ellipse(
    n: float, a: float, h: float, k: float, sine: float, cosine: float
) -> tuple[float, float, float, float, float, float]:
    """`_in_plane` at an eccentric longitude."""
    root = math.sqrt(1.0 - h * h - k * k)
    b = 1.0 / (1.0 + root)
    speed = n * a / (1.0 - k * cosine - h * sine)
    hh, hk, kk = 1.0 - h * h * b, h * k * b, 1.0 - k * k * b
    x, y = a * (hh * cosine + hk * sine - k), a * (kk * sine + hk * cosine - h)
    return a, root, x, y, speed * (hk * cosine - hh * sine), speed * (kk * cosine - hk * sine)


@kernel
def write_cartesian(elements: Floats, out: Floats) -> None:
    """Position and velocity; NaN unless the elements are those of an ellipse."""
    _, _, x, y, vx, vy = _in_plane(elements)
    axes = orbit_axes(elements[3], elements[4])
    put(out, _in_gcrf(axes, (x, y, 0.0)))
    put(out[3:], _in_gcrf(axes, (vx, vy, 0.0)))


@kernel
def positions_km(elements: Rows, axis_km: Lanes) -> Vector:
    """Of eight orbits at once, to a part in a million. Kepler's equation goes by Newton's rule."""
    h, k, mean_longitude = elements[1], elements[2], elements[5]
    cosine, sine = cosine_and_sine(mean_longitude * (1.0 / math.tau))
    # F - λ begins at e sin M / √(1 - 2e cos M + e²), which is right to the order of e².
    lead = (k * sine - h * cosine) / norm((k - cosine, h - sine, 0.0 * h))
    for _ in range(30):
        cosine, sine = cosine_and_sine((mean_longitude + lead) * (1.0 / math.tau))
        step = (k * sine - h * cosine - lead) / (1.0 - k * cosine - h * sine)
        if not any_lane(abs(step) > 1e-7):
            break
        lead += step
    _, _, x, y, _, _ = _on_ellipse(elements[0], axis_km, h, k, sine, cosine)
    f, g, _ = orbit_axes(elements[3], elements[4])
    return plus(scaled(x, f), y, g)


@kernel
def write_equinoctial(state: Floats, out: Floats) -> None:
    """Elements, with λ in [-π, π]; NaN if the state is unbound."""
    position, velocity = vector_at(state), vector_at(state[3:])
    radius = norm(position)
    a = 1.0 / (2.0 / radius - dot(velocity, velocity) / MU_KM3_S2)
    momentum = cross(position, velocity)
    pole = unit(momentum) if 0.0 < a < math.inf else (math.nan, math.nan, math.nan)
    p, q = pole[0] / (1.0 + pole[2]), -pole[1] / (1.0 + pole[2])
    f, g, _ = orbit_axes(p, q)
    towards_perigee = plus(scaled(-1 / radius, position), 1 / MU_KM3_S2, cross(velocity, momentum))
    h, k = dot(towards_perigee, g), dot(towards_perigee, f)
    x, y = dot(position, f), dot(position, g)
    root = math.sqrt(1.0 - h * h - k * k)
    b = 1.0 / (1.0 + root)
    sine = h + ((1.0 - h * h * b) * y - h * k * b * x) / (a * root)
    cosine = k + ((1.0 - k * k * b) * x - h * k * b * y) / (a * root)
    longitude = math.atan2(sine, cosine) + h * cosine - k * sine
    if abs(longitude) > math.pi:
        longitude -= math.copysign(2.0 * math.pi, longitude)
    put(out, (math.sqrt(MU_KM3_S2 / a) / a, h, k))
    put(out[3:], (p, q, longitude))


@kernel
def write_state_and_jacobian(elements: Floats, state: Floats, out: Floats) -> None:
    """With ∂state/∂elements. But for n, a velocity's partial is the rate of the position's."""
    n, h, k, p, q = elements[0], elements[1], elements[2], elements[3], elements[4]
    a, root, x, y, vx, vy = _in_plane(elements)
    pull = -MU_KM3_S2 / norm((x, y, 0.0)) ** 3
    ax, ay = pull * x, pull * y
    hb, kb = h / (n * (1.0 + root)), k / (n * (1.0 + root))
    c, tilt, shrink = 1.0 / (n * a * root), 2.0 / (1.0 + p * p + q * q), -2.0 / (3.0 * n)
    of_position = (
        (shrink * x, shrink * y, 0.0),
        (c * y * vy - kb * vx, -c * x * vy - kb * vy - a, 0.0),
        (c * y * vx + hb * vx - a, -c * x * vx + hb * vy, 0.0),
        (tilt * q * y, -tilt * q * x, -tilt * x),
        (-tilt * p * y, tilt * p * x, tilt * y),
        (vx / n, vy / n, 0.0),
    )
    of_velocity = (
        (-0.5 * shrink * vx, -0.5 * shrink * vy, 0.0),
        (c * (vy * vy + y * ay) - kb * ax, -c * (vx * vy + x * ay) - kb * ay, 0.0),
        (c * (vx * vy + y * ax) + hb * ax, -c * (vx * vx + x * ax) + hb * ay, 0.0),
        (tilt * q * vy, -tilt * q * vx, -tilt * vx),
        (-tilt * p * vy, tilt * p * vx, tilt * vy),
        (ax / n, ay / n, 0.0),
    )
    axes = orbit_axes(p, q)
    put(state, _in_gcrf(axes, (x, y, 0.0)))
    put(state[3:], _in_gcrf(axes, (vx, vy, 0.0)))
    for j in range(6):
        out[0, j], out[1, j], out[2, j] = _in_gcrf(axes, of_position[j])
        out[3, j], out[4, j], out[5, j] = _in_gcrf(axes, of_velocity[j])


@kernel
def write_equinoctial_jacobian(elements: Floats, out: Floats) -> None:
    """∂elements/∂state. For a constant of the motion, ∂/∂r is minus the rate of ∂/∂v."""
    n, h, k, p, q = elements[0], elements[1], elements[2], elements[3], elements[4]
    a, root, x, y, vx, vy = _in_plane(elements)
    pull = -MU_KM3_S2 / norm((x, y, 0.0)) ** 3
    ax, ay = pull * x, pull * y
    per_mu, per_action, b = 1.0 / MU_KM3_S2, 1.0 / (n * a * a), 1.0 / (1.0 + root)
    tilt = 0.5 * (1.0 + p * p + q * q) * per_action / root
    swing, swing_rate = (q * y - p * x) * per_action / root, (q * vy - p * vx) * per_action / root

    h_v = (per_mu * (2.0 * vx * y - x * vy), -per_mu * x * vx, k * swing)
    k_v = (-per_mu * y * vy, per_mu * (2.0 * x * vy - vx * y), -h * swing)
    h_r = (-per_mu * (vx * vy + x * ay), per_mu * (vx * vx + x * ax), -k * swing_rate)
    k_r = (per_mu * (vy * vy + y * ay), -per_mu * (vx * vy + x * ay), h * swing_rate)
    longitude_v = (-2.0 * per_action * x, -2.0 * per_action * y, root * swing)
    longitude_r = (-per_action * vx, -per_action * vy, -root * swing_rate)
    by_position = (
        (3.0 * per_action * ax, 3.0 * per_action * ay, 0.0),
        h_r,
        k_r,
        (0.0, 0.0, -tilt * vy),
        (0.0, 0.0, -tilt * vx),
        plus(plus(longitude_r, k * b, h_r), -h * b, k_r),
    )
    by_velocity = (
        (-3.0 * per_action * vx, -3.0 * per_action * vy, 0.0),
        h_v,
        k_v,
        (0.0, 0.0, tilt * y),
        (0.0, 0.0, tilt * x),
        plus(plus(longitude_v, k * b, h_v), -h * b, k_v),
    )
    axes = orbit_axes(p, q)
    for i in range(6):
        out[i, 0], out[i, 1], out[i, 2] = _in_gcrf(axes, by_position[i])
        out[i, 3], out[i, 4], out[i, 5] = _in_gcrf(axes, by_velocity[i])


@kernel
def _convert(rows: Floats, to_cartesian: bool) -> None:
    for i in range(len(rows)):
        if to_cartesian:
            write_cartesian(rows[i], rows[i])
        else:
            write_equinoctial(rows[i], rows[i])


@kernel
def _write_jacobians(elements: Floats, to_cartesian: bool, out: Floats) -> None:
    for i in range(len(elements)):
        if to_cartesian:
            write_state_and_jacobian(elements[i], local_array(6), out[i])
        else:
            write_equinoctial_jacobian(elements[i], out[i])
        for j in range(6, elements.shape[1]):
            out[i, j, j] = 1.0
