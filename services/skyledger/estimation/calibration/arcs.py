"""What an object's tracklets say of the sensors that took them, whatever its orbit may be.

The filter's innovations understate a bias, because the orbit absorbs part of it. So the orbit is
marginalised out: the measurements are linearised about the filter's steps, with a free first state
and process noise between passes, and are whitened by the covariance that results.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from skyledger.astro.constants import EARTH_ROTATION_RAD_S
from skyledger.astro.elements import cartesian_from_equinoctial, cartesian_jacobian
from skyledger.astro.measurements import directions_gcrf, reported_angles
from skyledger.estimation.calibration.whitening import whitened_over_orbit
from skyledger.estimation.filter.habits import UNPOWERED, is_active
from skyledger.estimation.filter.multiple_model import Filter
from skyledger.estimation.gaussians import difference, stack
from skyledger.model import attributable as column
from skyledger.model.arrays import Bools, Floats, Ints, stacked
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Calibration
from skyledger.model.orbit import DRAG, MOTION, RADIATION, STATE_SIZE, Estimate
from skyledger.model.sensor import Sensor
from skyledger.model.tracklet import AngleFrame, Tracklet
from skyledger.observations.attributables import compress, uncalibrated
from skyledger.observations.residuals import (
    RESIDUAL,
    Packed,
    pack,
    whiten,
    whiten_timing,
    write_raw_equations,
)

# A sensor's faults: the five of `Calibration.bias`, then two settings, which are 1 if wrong.
BIASES, CLOCK, OFFSETS, ABERRATION, REFRACTION = slice(5), 0, slice(1, 5), 5, 6
FAULT_COUNT = 7
DRIFTS = slice(FAULT_COUNT, FAULT_COUNT + 4)
"""Where `Arc.partials` has those by a drift of each observable through one pass, in its sigmas."""

# Columns of an equation after its residual.
_FAULTS = slice(RESIDUAL + 1, RESIDUAL + 1 + FAULT_COUNT)
_DRIFTS = slice(_FAULTS.stop, _FAULTS.stop + 4)

_FREED = 3000.0  # the first state's sigmas, over the filter's
_POWERED, _PERHAPS_POWERED = 0.9, 0.1
_LOW_ORBIT_RAD_S = 8.2e-4  # the mean motion at 2,000 km
_PLANE_RAD = np.radians([3.0, 15.0])  # cells of inclination and node
_CLOCK_STEP_S = 0.01
_SITE = slice(column.SITE, column.SITE + 3)
_DIRECTION = slice(column.DIRECTION, column.DIRECTION + 3)
_AXIS = slice(column.AXIS, column.AXIS + 3)


class Sighting(NamedTuple):
    """A tracklet, and the filter's estimate of its object just after it."""

    tracklet: Tracklet
    estimate: Estimate


@dataclass(frozen=True, eq=False)
class Arc:
    """One object's k passes as m equations with independent errors of unit variance."""

    tracklets: Sequence[Tracklet]
    attributables: Sequence[Attributable]
    residuals: Floats
    """Shape (m,), with only the stated biases allowed for."""
    partials: Floats
    """Shape (k, FAULT_COUNT + 4, m): theirs by each fault during one pass, then by the `DRIFTS`."""
    fault_sizes: Floats
    """Shape (k, FAULT_COUNT, 4): the most that a unit of each fault moves each observable."""
    freedom: int
    plane: tuple[int, int] | None
    """As from `low_plane`."""
    passive: bool
    """Whether the object shows no sign of thrust, and is of no fleet that manoeuvres."""


def by_pass(arcs: Sequence[Arc], values: Sequence[float], fill: float) -> NDArray[Any]:
    """A value for each pass of each arc in turn, as a table with a row for each arc."""
    counts = np.array([len(arc.tracklets) for arc in arcs])
    table = np.full((len(arcs), counts.max()), fill)
    table[np.arange(counts.max()) < counts[:, None]] = values
    return table


def low_plane(estimate: Estimate) -> tuple[int, int] | None:
    """A low orbit's cell of inclination and node; None for a higher orbit.

    Objects in one plane, as from one launch or break-up, meet the same air and sunlight, and pass
    each sensor at the same point of their orbits. Their errors are therefore not independent.
    """
    if estimate.elements[MOTION] < _LOW_ORBIT_RAD_S:
        return None
    p, q = estimate.elements[3:5].tolist()
    inclination_rad, node_rad = 2 * math.atan(math.hypot(p, q)), math.atan2(p, q)
    return int(inclination_rad // _PLANE_RAD[0]), int(node_rad // _PLANE_RAD[1])


def linearise(
    objects: Sequence[Sequence[Sighting]],
    sensors: Mapping[str, Sensor],
    calibrations: Mapping[str, Calibration],
    orbit_filter: Filter,
) -> list[Arc]:
    """An arc for each object's sightings, which are in order of time, if they have a solution."""
    # Thrust is known too poorly for its object to judge a sensor.
    objects = [own for own in objects if max(s.estimate.thrust_probability for s in own) < _POWERED]
    if not objects:
        return []
    tracklets = [sighting.tracklet for sightings in objects for sighting in sightings]
    estimates = [sighting.estimate for sightings in objects for sighting in sightings]
    bounds = np.cumsum([0, *map(len, objects)])
    attributables = compress(tracklets, sensors, calibrations)
    packed = pack(attributables)
    tt_s, elements, covariance = stack(estimates)
    equations, fault_sizes = _equations(tracklets, packed, tt_s, elements, sensors)
    stated = {name: uncalibrated(sensor).bias for name, sensor in sensors.items()}
    removed = stacked([a.removed_bias for a in attributables], 5)
    removed -= stacked([stated[a.sensor_id] for a in attributables], 5)
    removed = np.repeat(removed, 4 * np.diff(packed.first), axis=0)
    equations[:, RESIDUAL] += np.sum(equations[:, _FAULTS][:, BIASES] * removed, axis=1)

    transition, jumps, noise = _motion(estimates, tt_s, elements, bounds, orbit_filter)
    noise[bounds[:-1]] = covariance[bounds[:-1]]
    for which in DRAG, RADIATION:  # the first step may have been far from the true coefficient
        moved = elements[bounds[1:] - 1, which] - elements[bounds[:-1], which]
        noise[bounds[:-1], which, which] += moved**2
    noise[bounds[:-1], :6] *= _FREED
    noise[bounds[:-1], :, :6] *= _FREED
    noise[np.isnan(noise)] = 0.0
    jacobian = cartesian_jacobian(elements)
    finite = np.isfinite(packed.points[:, column.SIGMAS :]).sum(axis=1)
    freedoms = np.maximum(np.add.reduceat(finite, packed.first[bounds[:-1]]) - 6, 1)
    measured = np.flatnonzero(equations.any(axis=1))
    equations, first = equations[measured], np.searchsorted(measured, 4 * packed.first)
    arcs = []
    for (start, stop), freedom in zip(pairwise(bounds.tolist()), freedoms.tolist(), strict=True):
        own = slice(start, stop)
        motion = transition[own], jumps[own], noise[own], jacobian[own]
        residuals, partials = whitened_over_orbit(equations, first[start : stop + 1], *motion)
        if math.isfinite(residuals.sum() + partials.sum()):
            plane = low_plane(estimates[stop - 1])
            passive = _is_passive(estimates[own], orbit_filter)
            seen = tracklets[own], attributables[own]
            arcs.append(Arc(*seen, residuals, partials, fault_sizes[own], freedom, plane, passive))
    return arcs


def _is_passive(estimates: Sequence[Estimate], orbit_filter: Filter) -> bool:
    fleet = estimates[-1].fleet
    if fleet and fleet not in UNPOWERED and is_active(orbit_filter.fleets.get(fleet)):
        return False
    return max(estimate.thrust_probability for estimate in estimates) < _PERHAPS_POWERED


def other_settings(sensor: Sensor) -> dict[str, str | bool]:
    """The true settings of a sensor that has the faults ABERRATION and REFRACTION."""
    angles = "corrected" if sensor.angles == "astrometric" else "astrometric"
    return {"angles": angles, "refraction": not sensor.refraction}


def _equations(
    tracklets: Sequence[Tracklet],
    packed: Packed,
    tt_s: Floats,
    elements: Floats,
    sensors: Mapping[str, Sensor],
) -> tuple[Floats, Floats]:
    """Every pass's whitened equations about the filter's step, and `Arc.fault_sizes`."""
    owner = np.repeat(np.arange(len(tracklets)), np.diff(packed.first))
    points, states = packed.points, cartesian_from_equinoctial(elements)
    points[:, column.OFFSET_S] += (packed.tt_s - tt_s)[owner]
    earth_fixed = np.array([tracklet.angle_frame == "azel" for tracklet in tracklets])[owner]
    in_orbit = np.array([sensors[tracklet.sensor_id].in_orbit for tracklet in tracklets])[owner]
    earlier = _stamped_earlier(points, earth_fixed, in_orbit)
    equations = np.zeros((4 * len(points), _DRIFTS.stop))
    shifted = np.empty((4 * len(points), RESIDUAL + 1))
    for visit, own, rows in _spans(packed):
        write_raw_equations(states[visit], points[own], equations[rows])
        write_raw_equations(states[visit], earlier[own], shifted[rows])

    faults = np.zeros((len(points), 4, FAULT_COUNT))
    change = equations[:, RESIDUAL] - shifted[:, RESIDUAL]
    faults[:, :, CLOCK] = change.reshape(-1, 4) / _CLOCK_STEP_S
    faults[:, :, OFFSETS] = np.eye(4)
    kinds = [(tracklet.sensor_id, tracklet.angle_frame) for tracklet in tracklets]
    for kind in set(kinds):
        chosen = np.array([other == kind for other in kinds])[owner]
        times = (tt_s[owner] + points[:, column.OFFSET_S])[chosen]
        effects = _wrong_settings(sensors[kind[0]], kind[1], times, points[chosen])
        faults[chosen, :2, ABERRATION:] = effects
    weights = points[:, column.SIGMAS :] ** -2.0
    faults[weights == 0] = 0.0
    equations[:, _FAULTS] = faults.reshape(-1, FAULT_COUNT)
    equations[:, _DRIFTS] = (_drifts(packed, weights, owner)[:, :, None] * np.eye(4)).reshape(-1, 4)
    radii_km = np.linalg.norm(states[:, :3], axis=1)
    for visit, own, rows in _spans(packed):
        whiten(points[own], packed.systematic[visit], radii_km[visit], equations[rows])
        if jitter_s := sensors[tracklets[visit].sensor_id].sigma_time_s:
            whiten_timing(states[visit], points[own], jitter_s, equations[rows])
        if len(block := equations[rows]) > 2 * _DRIFTS.stop:  # a triangle says as much, in less
            block[: _DRIFTS.stop], block[_DRIFTS.stop :] = np.linalg.qr(block, mode="r"), 0.0
    return equations, np.maximum.reduceat(np.abs(faults), packed.first[:-1]).swapaxes(1, 2)


def _spans(packed: Packed) -> Iterator[tuple[int, slice, slice]]:
    """Each pass, its points and its equations."""
    for visit, (start, stop) in enumerate(pairwise(packed.first.tolist())):
        yield visit, slice(start, stop), slice(4 * start, 4 * stop)


def _stamped_earlier(points: Floats, earth_fixed: Bools, in_orbit: Bools) -> Floats:
    """The same reports at a slightly earlier time. Azimuth and elevation turn with the site."""
    earlier = points.copy()
    earlier[:, column.OFFSET_S] -= _CLOCK_STEP_S
    for x in (column.SITE, column.SITE + 3, column.DIRECTION, column.AXIS):
        back_rad = EARTH_ROTATION_RAD_S * _CLOCK_STEP_S * (earth_fixed | (x < column.DIRECTION))
        back_rad[in_orbit] = 0.0
        earlier[:, x] += back_rad * points[:, x + 1]
        earlier[:, x + 1] -= back_rad * points[:, x]
    earlier[in_orbit, _SITE] -= _CLOCK_STEP_S * points[in_orbit, _SITE.stop : _SITE.stop + 3]
    return earlier


def _wrong_settings(sensor: Sensor, frame: AngleFrame, tt_s: Floats, points: Floats) -> Floats:
    """Shape (n, 2, 2): the error in each angle if `angles`, or `refraction`, is set wrongly."""
    directions, axes = points[:, _DIRECTION], points[:, _AXIS]
    reported = reported_angles(sensor, frame, tt_s, directions)
    others = [replace(sensor, **{key: value}) for key, value in other_settings(sensor).items()]
    errors = [directions - directions_gcrf(other, frame, tt_s, reported) for other in others]
    along: Floats = np.einsum("anx,snx->nas", [axes, np.cross(directions, axes)], errors)
    return along


def _drifts(packed: Packed, weights: Floats, owner: Ints) -> Floats:
    """Shape (n, 4): the straight line through each pass that its stated noise makes one sigma."""

    def summed(values: Floats) -> Floats:
        return np.maximum(np.add.reduceat(values, packed.first[:-1]), 1e-300)[owner]

    times_s = (
        packed.points[:, column.OFFSET_S] - packed.points[packed.first[owner], column.OFFSET_S]
    )
    centred_s = times_s[:, None] - summed(weights * times_s[:, None]) / summed(weights)
    centred_s[(weights == 0) | (np.abs(centred_s) < 1e-6)] = 0.0
    lines: Floats = centred_s / np.sqrt(summed(weights * centred_s**2))
    return lines


def _motion(
    estimates: Sequence[Estimate],
    tt_s: Floats,
    elements: Floats,
    bounds: Ints,
    orbit_filter: Filter,
) -> tuple[Floats, Floats, Floats]:
    """From the step before to each: the transition, prediction less estimate, and process noise."""
    later = np.setdiff1d(np.arange(len(estimates)), bounds)
    predictions = orbit_filter.predict([estimates[row - 1] for row in later.tolist()], tt_s[later])
    transition, noise = np.zeros((2, len(estimates), STATE_SIZE, STATE_SIZE))
    jumps = np.zeros((len(estimates), STATE_SIZE))
    transition[later] = predictions.transition
    jumps[later] = difference(predictions.elements, elements[later])
    noise[later] = predictions.process_noise
    return transition, jumps, noise
