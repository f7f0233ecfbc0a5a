"""The accelerations on eight objects at once, and what the variational equations need of them.

Everything is in GCRF, km and s. The partials hold the central field, J2, the tides of Sun and Moon
and the fall of density with height, which leaves them good to about a part in a thousand a day.
"""

import math
from typing import NamedTuple

from skyledger.astro import almanac
from skyledger.astro.almanac import TERMS, rotation_turns
from skyledger.astro.atmosphere import AIR_ROWS, CEILING_KM, FLOOR_KM, density, forget_air
from skyledger.astro.constants import (
    AU_KM,
    DAY_S,
    EARTH_FLATTENING,
    EARTH_RADIUS_KM,
    EARTH_ROTATION_RAD_S,
    J2,
    MOON_MU_KM3_S2,
    MU_KM3_S2,
    SOLAR_PRESSURE_N_M2,
    SUN_MU_KM3_S2,
    SUN_RADIUS_KM,
)
from skyledger.astro.daily import Table, find_day
from skyledger.astro.density_correction import KNOT_S, log_correction
from skyledger.astro.gravity import harmonics
from skyledger.astro.lanes import (
    WIDTH,
    Lanes,
    Rows,
    any_lane,
    cosine_and_sine,
    exponential,
    new_rows,
    polynomial,
    spread,
    where,
)
from skyledger.astro.vectors import Vector, cross, dot, norm, plus, put, scaled, vector_at
from skyledger.compiled import kernel
from skyledger.model.arrays import Floats, Floats32
from skyledger.model.orbit import DRAG, RADIATION, THRUST

# Rows that `write_forces` fills.
PERTURBATION = 0  # three: all but the central term; NaN where the model does not hold
PER_DRAG = 3  # three: the acceleration for a coefficient of 1 m²/kg
PER_RADIATION = 6  # three, likewise
PER_THRUST = 9  # nine: likewise for 1 m/s² of each of the three parts of thrust
GRADIENT = 18  # nine: ∂acceleration/∂position by rows, central term included
FORCE_ROWS = 27

# The almanac's columns that forces need. Each lane keeps the polynomials of its own day.
_COLUMNS = (
    almanac.GCRF_FROM_CIRS + 2,
    almanac.GCRF_FROM_CIRS + 5,
    almanac.TIRS_FROM_ITRF + 2,
    almanac.TIRS_FROM_ITRF + 5,
    almanac.ROTATION_LEAD_RAD,
    *range(almanac.SUN_KM, almanac.SUN_KM + 3),
    *range(almanac.MOON_KM, almanac.MOON_KM + 3),
)
_POLE, _WOBBLE, _LEAD, _SUN, _MOON = 0, 2, 4, 5, 8
_ALMANAC_WIDTH = almanac.WIDTH
_NOON_TT_S = len(_COLUMNS) * TERMS
_LINE = _NOON_TT_S + 1  # three: the last knot of the density's correction, its value, and the next
_AIR = _LINE + 3
MEMORY_ROWS = _AIR + AIR_ROWS

_MOON_TOO_CLOSE_KM = 30_000.0  # the steps would not resolve the encounter
_REENTRY_BRAKING = 0.01  # the part of its speed that only a falling object loses in one step
_PENUMBRA_RAD = 1.7 * SUN_RADIUS_KM / AU_KM  # the width of the ramp that best matches a disc


class World(NamedTuple):
    """What acts on all objects alike."""

    sky: Table
    air: Table
    correction: Floats
    """Of the air's density, as in `density_correction`."""
    field: Floats32
    love_number: float
    """k₂ of the solid Earth's tides; 0 for a rigid Earth."""


class Surroundings(NamedTuple):
    """What stays the same while eight objects are followed."""

    world: World
    memory: Rows
    """`MEMORY_ROWS` for each lane's piece of the tables."""
    top_degree: int
    degree: Lanes
    initial: Rows
    """The states at the epoch, for their force parameters."""
    thrusts: bool
    """Whether the states have the thrust's entries."""
    perigee: Rows
    """Two: the height in km at which the density is corrected, and the correction at the epoch."""


@kernel
def forget(memory: Rows) -> None:
    """Make `Surroundings.memory` ready for new objects."""
    memory[_NOON_TT_S] = memory[_LINE] = math.inf
    forget_air(memory[_AIR:])


@kernel
def _load_days(sky: Table, memory: Rows, stale_tt_s: Rows) -> None:
    numbers, days = sky
    for lane in range(WIDTH):
        if not math.isnan(stale_tt_s[0, lane]):
            day, memory[_NOON_TT_S, lane] = find_day(numbers, stale_tt_s[0, lane])
            for k in range(len(_COLUMNS)):
                for term in range(TERMS):
                    memory[k * TERMS + term, lane] = days[day, term * _ALMANAC_WIDTH + _COLUMNS[k]]


@kernel
def _write_sky(sky: Table, memory: Rows, tt_s: Lanes, out: Rows) -> None:
    moved = abs(tt_s - memory[_NOON_TT_S]) > 0.5 * DAY_S
    if any_lane(moved):
        out[0] = where(moved, tt_s, math.nan)
        _load_days(sky, memory, out)
    from_noon = (tt_s - memory[_NOON_TT_S]) * (1.0 / DAY_S)
    for k in range(len(_COLUMNS)):
        out[k] = polynomial(memory[k * TERMS :], TERMS, from_noon)


@kernel
def _tilted(a: Vector, pole_x: Lanes, pole_y: Lanes) -> Vector:
    """On axes whose z is a pole that lies less than a degree from the present z."""
    along, sag = pole_x * a[0] + pole_y * a[1], 0.5 * (pole_x * pole_x + pole_y * pole_y)
    lean = a[2] + 0.5 * along
    return a[0] - pole_x * lean, a[1] - pole_y * lean, a[2] - sag * a[2] + along


@kernel
def _spun(a: Vector, cosine: Lanes, sine: Lanes) -> Vector:
    """On axes turned about z by an angle."""
    return cosine * a[0] + sine * a[1], cosine * a[1] - sine * a[0], a[2]


@kernel
def _add_to_gradient(out: Rows, diagonal: Lanes, a: Vector, b: Vector) -> None:
    """Add diagonal · I + a bᵀ."""
    for i in range(3):
        row = out[GRADIENT + 3 * i :]
        put(row, plus(vector_at(row), a[i], b))
        row[i] += diagonal


@kernel
def _write_earth_gradient(
    out: Rows, up: Vector, per_radius: Lanes, pole: Vector, pull: Vector, velocity: Vector
) -> None:
    """That of the central term and J2, and one isotropic term for the rest of the field's `pull`.

    Without it, a neighbour on the same path would seem to gain energy steadily, and the error of
    the transition matrix would grow with the square of time.
    """
    central = MU_KM3_S2 * per_radius * per_radius * per_radius
    oblate = 1.5 * J2 * EARTH_RADIUS_KM**2 * central * per_radius * per_radius
    sine = dot(up, pole)
    radial = 3.0 * central + oblate * (5.0 - 35.0 * sine * sine)
    mixed = 10.0 * oblate * sine
    for k in range(9):
        out[GRADIENT + k] = 0.0
    _add_to_gradient(out, -central, up, plus(scaled(radial, up), mixed, pole))
    rest = dot(pull, up) * per_radius + oblate * (1.0 - 3.0 * sine * sine)
    diagonal = oblate * (5.0 * sine * sine - 1.0)
    diagonal += rest * MU_KM3_S2 * per_radius / dot(velocity, velocity)
    _add_to_gradient(out, diagonal, pole, plus(scaled(mixed, up), -2.0 * oblate, pole))


@kernel
def _per_cube(a: Vector) -> tuple[Lanes, Lanes]:
    """1/|a| and 1/|a|³."""
    inverse = 1.0 / norm(a)
    return inverse, inverse * inverse * inverse


@kernel
def _third_body(mu: float, body: Vector, position: Vector, out: Rows) -> tuple[Vector, Lanes]:
    """Its tidal pull, and the inverse of its distance. Adds to the gradient."""
    towards = plus(body, spread(-1.0), position)
    per_distance, per_cube = _per_cube(towards)
    stretch = scaled(3.0 * mu * per_cube * per_distance * per_distance, towards)
    _add_to_gradient(out, -mu * per_cube, stretch, towards)
    return plus(scaled(mu * per_cube, towards), -mu * _per_cube(body)[1], body), per_distance


@kernel
def _solid_tide(mu: float, body: Vector, up: Vector) -> Vector:
    """The pull of the bulge that a body raises, over k₂ R⁵/r⁴ (Montenbruck and Gill, §3.7.2)."""
    per_distance, per_cube = _per_cube(body)
    cosine = dot(up, body) * per_distance
    pull = plus(scaled(1.5 - 7.5 * cosine * cosine, up), 3.0 * cosine * per_distance, body)
    return scaled(mu * per_cube, pull)


@kernel
def _log_density_change(around: Surroundings, tt_s: Lanes) -> Lanes:
    """The correction now less that at the epoch, which the drag coefficient already holds."""
    table, line = around.world.correction, around.memory[_LINE:]
    if len(table) < 2:
        return spread(0.0)
    knot_tt_s = tt_s - (tt_s - table[0, 0]) % KNOT_S
    if any_lane(abs(knot_tt_s - line[0]) > 0.5 * KNOT_S):
        line[0] = knot_tt_s
        for lane in range(WIDTH):
            for end in range(2):
                at_tt_s, height_km = line[0, lane] + end * KNOT_S, around.perigee[0, lane]
                line[1 + end, lane] = log_correction(table, at_tt_s, height_km)
    now: Lanes = line[1] + (line[2] - line[1]) * ((tt_s - knot_tt_s) * (1.0 / KNOT_S))
    return now - around.perigee[1]  # type: ignore[no-any-return]


@kernel
def _write_thrust_axes(up: Vector, velocity: Vector, out: Rows) -> None:
    """In km/s² for each m/s²: along the velocity, and along the normal times cos L and sin L."""
    put(out, scaled(1e-3 / norm(velocity), velocity))
    momentum = cross(up, velocity)
    normal = scaled(1.0 / norm(momentum), momentum)
    lean = up[2] / (1.0 + normal[2])
    put(out[3:], scaled(1e-3 * (up[0] - lean * normal[0]), normal))
    put(out[6:], scaled(1e-3 * (up[1] - lean * normal[1]), normal))


@kernel
def _sunlit(position: Vector, velocity: Vector, to_sun: Vector, step_s: Lanes) -> Lanes:
    """The lit fraction behind a spherical Earth, averaged over the step.

    The penumbra is crossed in less than a step, so sampling it would misplace the impulse.
    """
    depth_km = -dot(position, to_sun)
    off_axis = plus(position, depth_km, to_sun)
    distance_km = norm(off_axis)
    # Both widths, and the clearance, are multiplied by the distance from the shadow's axis.
    swept, penumbra = dot(off_axis, velocity) * step_s, _PENUMBRA_RAD * depth_km * distance_km
    clearance = (distance_km - EARTH_RADIUS_KM) * distance_km
    lit = 0.5 + clearance / math.sqrt(swept * swept + penumbra * penumbra)
    return where((depth_km < 0.0) | (lit > 1.0), 1.0, where(lit > 0.0, lit, 0.0))


@kernel
def write_forces(around: Surroundings, tt_s: Lanes, state: Rows, step_s: Lanes, out: Rows) -> None:
    """Fill `FORCE_ROWS` for the position and velocity in the first six rows of `state`."""
    position, velocity = vector_at(state), vector_at(state[3:])
    sky = new_rows(_NOON_TT_S)
    _write_sky(around.world.sky, around.memory, tt_s, sky)
    pole_x, pole_y, wobble_x, wobble_y = sky[_POLE], sky[_POLE + 1], sky[_WOBBLE], sky[_WOBBLE + 1]
    pole = pole_x, pole_y, 1.0 - 0.5 * (pole_x * pole_x + pole_y * pole_y)
    radius_km = norm(position)
    per_radius = 1.0 / radius_km
    up = scaled(per_radius, position)

    up_cirs = _tilted(up, pole_x, pole_y)
    cosine, sine = cosine_and_sine(rotation_turns(tt_s, sky[_LEAD]))
    up_itrf = _tilted(_spun(up_cirs, cosine, sine), wobble_x, wobble_y)
    pull = harmonics(around.world.field, around.top_degree, around.degree, up_itrf, per_radius)
    pull = _tilted(_spun(_tilted(pull, -wobble_x, -wobble_y), cosine, -sine), -pole_x, -pole_y)
    _write_earth_gradient(out, up, per_radius, pole, pull, velocity)

    sun = vector_at(sky[_SUN:])
    solar, per_sun_km = _third_body(SUN_MU_KM3_S2, sun, position, out)
    moon = vector_at(sky[_MOON:])
    lunar, per_moon_km = _third_body(MOON_MU_KM3_S2, moon, position, out)
    one = spread(1.0)
    pull = plus(plus(pull, one, solar), one, lunar)
    if around.world.love_number > 0.0:
        bulge = around.world.love_number * EARTH_RADIUS_KM**5 * per_radius * per_radius
        bulge *= per_radius * per_radius
        pull = plus(pull, bulge, _solid_tide(SUN_MU_KM3_S2, sun, up))
        pull = plus(pull, bulge, _solid_tide(MOON_MU_KM3_S2, moon, up))

    to_sun = scaled(per_sun_km, plus(sun, -one, position))
    pressure = 1e-3 * SOLAR_PRESSURE_N_M2 * AU_KM**2 * per_sun_km * per_sun_km
    per_radiation = scaled(-pressure * _sunlit(position, velocity, to_sun, step_s), to_sun)

    altitude_km = radius_km - EARTH_RADIUS_KM * (1.0 - EARTH_FLATTENING * up_itrf[2] * up_itrf[2])
    density_kg_m3 = slope_per_km = spread(0.0)
    if any_lane(altitude_km < CEILING_KM):
        per_level = 1.0 / math.sqrt(sun[0] * sun[0] + sun[1] * sun[1])
        up_solar = _spun(up, sun[0] * per_level, sun[1] * per_level)
        air = around.memory[_AIR:]
        density_kg_m3, slope_per_km = density(around.world.air, air, tt_s, altitude_km, up_solar)
        density_kg_m3 *= exponential(_log_density_change(around, tt_s))
    wind = plus(velocity, spread(-EARTH_ROTATION_RAD_S), cross(pole, position))
    braking_per_s = 500.0 * density_kg_m3 * norm(wind)  # ½, and 1000 m to the km
    per_drag = scaled(-braking_per_s, wind)
    drag_m2_kg = around.initial[DRAG]
    _add_to_gradient(out, spread(0.0), scaled(drag_m2_kg * slope_per_km, per_drag), up)

    pull = plus(plus(pull, drag_m2_kg, per_drag), around.initial[RADIATION], per_radiation)
    if around.thrusts:
        _write_thrust_axes(up, velocity, out[PER_THRUST:])
        for k in range(3):
            pull = plus(pull, around.initial[THRUST + k], vector_at(out[PER_THRUST + 3 * k :]))
    holds = (altitude_km > FLOOR_KM) & (per_moon_km < 1.0 / _MOON_TOO_CLOSE_KM)
    holds = holds & (abs(drag_m2_kg * braking_per_s * step_s) < _REENTRY_BRAKING)
    put(out[PERTURBATION:], scaled(where(holds, 1.0, math.nan), pull))
    put(out[PER_DRAG:], per_drag)
    put(out[PER_RADIATION:], per_radiation)
