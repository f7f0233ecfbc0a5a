"""Each sensor's status: the biases and noise that we allow for, and when those change."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from msgspec import Struct
from msgspec.structs import replace

from skyledger.estimation.calibration.arcs import (
    ABERRATION,
    BIASES,
    CLOCK,
    FAULT_COUNT,
    REFRACTION,
    Arc,
    other_settings,
)
from skyledger.estimation.calibration.faults import (
    Diagnosis,
    diagnose,
    harmless_faults,
    stated_bias_sigmas,
)
from skyledger.estimation.calibration.noise import PassErrors, estimate_noise, pass_errors
from skyledger.model.arrays import Floats
from skyledger.model.catalogue import Calibration
from skyledger.model.sensor import Sensor
from skyledger.observations.attributables import uncalibrated

_CONTRADICTED_SIGMAS = 3.0
_SHARPER = 0.6  # a new estimate replaces one that it agrees with if its sigma is so much less
_WORTH_A_REFIT = 2.0  # harmless faults
_SETTING_IS_WRONG = 0.5  # of the effect that a wrong setting would have


class TimeScale(NamedTuple):
    name: str
    ahead_s: float
    """Of UTC."""


class SensorStatus(Struct, frozen=True, kw_only=True, eq=False):
    """What calibration has concluded about a sensor."""

    sensor: Sensor
    """As it was described at the time."""
    measured: Calibration
    unremoved: Floats
    """Shape (4,): the typical error of a pass from faults that we suspect and do not take out."""
    better_settings: dict[str, str | bool] = {}
    """The keys of the sensors file that seem wrong, with the values that would fit."""
    time_scale: TimeScale | None = None
    """What its time stamps seem to be on, if not UTC."""
    azel: bool = False
    """Whether its angles are azimuth and elevation."""
    since_tt_s: float = -np.inf
    """When its biases last jumped. Nothing here applies to earlier tracklets."""
    limits: Floats | None = None
    """Shape (5,): the measured one-sigma limit on each bias; infinite if the data cannot tell."""

    @classmethod
    def untested(cls, sensor: Sensor) -> "SensorStatus":
        return cls(sensor=sensor, measured=uncalibrated(sensor), unremoved=np.zeros(4))

    @property
    def calibration(self) -> Calibration:
        """What its tracklets are compressed with."""
        return replace(self.measured, pass_sigma=np.hypot(self.measured.pass_sigma, self.unremoved))


def review(statuses: Mapping[str, SensorStatus], arcs: Sequence[Arc]) -> dict[str, SensorStatus]:
    """The new status of each sensor that has a pass in the arcs."""
    seen = sorted({a.sensor_id for arc in arcs for a in arc.attributables})
    if not seen:
        return {}
    held = [statuses[name] for name in seen]
    diagnoses, residuals = diagnose(arcs, [v.sensor for v in held], [v.since_tt_s for v in held])
    errors = pass_errors(arcs, residuals)
    tracklets = [tracklet for arc in arcs for tracklet in arc.tracklets]
    sensor_ids = np.array([tracklet.sensor_id for tracklet in tracklets])
    azel = np.array([tracklet.angle_frame == "azel" for tracklet in tracklets])
    sizes = np.concatenate([arc.fault_sizes for arc in arcs])
    revised = {}
    for name, status, diagnosis in zip(seen, held, diagnoses, strict=True):
        own = sensor_ids == name
        revised[name] = _revised(status, diagnosis, errors, sizes[own], bool(azel[own].all()))
    return revised


def _revised(
    old: SensorStatus, diagnosis: Diagnosis, errors: PassErrors, sizes: Floats, azel: bool
) -> SensorStatus:
    """`sizes` is `Arc.fault_sizes` for the sensor's passes."""
    sensor = old.sensor
    bias, bias_sigma = _biases(old, diagnosis)
    noise_scale, pass_sigma = estimate_noise(sensor, old.measured, errors)
    removed = np.pad(bias - uncalibrated(sensor).bias, (0, FAULT_COUNT - len(bias)))
    left = np.where(diagnosis.suspected, diagnosis.faults - removed, 0.0)
    limits = np.where(diagnosis.measured, np.hypot(diagnosis.faults, diagnosis.sigmas), np.inf)
    return SensorStatus(
        sensor=sensor,
        measured=Calibration(
            sensor_id=sensor.id,
            bias=bias,
            bias_sigma=bias_sigma,
            noise_scale=noise_scale,
            pass_sigma=pass_sigma,
            tracklet_count=len(sizes),
        ),
        unremoved=np.sqrt(np.mean(left**2 @ sizes**2, axis=0)),
        better_settings=_angle_settings(old, diagnosis),
        azel=azel,
        since_tt_s=diagnosis.since_tt_s,
        limits=limits[BIASES],
    )


def _biases(old: SensorStatus, diagnosis: Diagnosis) -> tuple[Floats, Floats]:
    """The biases stand until they are contradicted or bettered, for a change costs a re-fit."""
    found, sigmas = diagnosis.faults[BIASES], diagnosis.sigmas[BIASES]
    prior, stated = uncalibrated(old.sensor), stated_bias_sigmas(old.sensor)
    bias, bias_sigma = old.measured.bias - prior.bias, old.measured.bias_sigma
    # A bias that was stated roughly needs no proof, only a measurement that is much sharper.
    refined = diagnosis.measured[BIASES] & (sigmas < _SHARPER * stated)
    proven, held, apart = diagnosis.proven[BIASES] | refined, bias != 0, np.abs(found - bias)
    contradicted = (proven | held) & (apart > _CONTRADICTED_SIGMAS * sigmas)
    worthwhile = refined | (apart > _WORTH_A_REFIT * harmless_faults(old.sensor)[BIASES])
    bettered = proven & (held | refined) & worthwhile & (sigmas < _SHARPER * bias_sigma)
    if not (contradicted.any() or bettered.any()):
        total = old.measured.bias
    else:
        # What was proven once needs no new proof, only a new value.
        held = proven | held & diagnosis.suspected[BIASES]
        total, bias_sigma = prior.bias + np.where(held, found, 0.0), sigmas
    bias_sigma = np.where(held, bias_sigma, np.hypot(found, sigmas))
    if not held[CLOCK]:
        if diagnosis.measured[CLOCK] and not diagnosis.suspected[CLOCK]:
            # The fault is of the harmless kind, so its narrow prior counts with the measurement.
            gain = 1 / (1 + (sigmas[CLOCK] / harmless_faults(old.sensor)[CLOCK]) ** 2)
            bias_sigma[CLOCK] = np.hypot(gain * found[CLOCK], np.sqrt(gain) * sigmas[CLOCK])
        bias_sigma[CLOCK] = min(bias_sigma[CLOCK], prior.bias_sigma[CLOCK])
    return total, np.where(held | (stated == 0), bias_sigma, np.minimum(bias_sigma, stated))


def _angle_settings(old: SensorStatus, diagnosis: Diagnosis) -> dict[str, str | bool]:
    better = {}
    others = other_settings(old.sensor).items()
    for fault, (key, value) in zip((ABERRATION, REFRACTION), others, strict=True):
        size, sigma = diagnosis.faults[fault], diagnosis.sigmas[fault]
        shown = diagnosis.proven[fault] and size > _SETTING_IS_WRONG
        disproved = size + _CONTRADICTED_SIGMAS * sigma < _SETTING_IS_WRONG
        if shown or (key in old.better_settings and not disproved):
            better[key] = value
    return better
