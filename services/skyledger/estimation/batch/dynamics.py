"""The force models that orbits are fitted with: a quick one to score, and full ones to promote.

The quick model takes a steady thrust along the track for drag, with a coefficient of either sign.
"""

import numpy as np

from skyledger.astro import analytic
from skyledger.astro.constants import MU_KM3_S2
from skyledger.astro.elements import perigee_heights_km
from skyledger.astro.lunisolar import lunisolar_drift
from skyledger.astro.propagator import Propagator
from skyledger.estimation import thrust
from skyledger.estimation.batch.model_errors import model_sigmas
from skyledger.estimation.filter.state import THRUSTS, block_of, widened
from skyledger.model.arrays import Bools, Floats
from skyledger.model.orbit import (
    DRAG,
    MOTION,
    RADIATION,
    STATE_SIZE,
    THRUST,
    THRUSTING_SIZE,
    Estimate,
)

_TIDAL_BELOW_RAD_S = np.sqrt(MU_KM3_S2 / 9000.0**3)

# Light debris does not last at low heights, so the spread of drag coefficients narrows there.
_PERIGEE_KM, _DRAG_SCALE_M2_KG = (250.0, 400.0, 650.0), (0.03, 0.06, 0.3)
_DRAG_M2_KG, _RADIATION_M2_KG, _RADIATION_SCALE_M2_KG = 0.01, 0.02, 0.05
_BEYOND_FULL_MODEL = 0.3  # of what the analytic model leaves out
_WEATHER = 0.1  # how far the density strays from its mean over an arc, as a fraction
_THRUST_WANDER = 0.01  # and how far a thrust does
THRUST_SCALE_M_S2 = 5e-5
"""Of electric thrust along the track: about 8 km of height in a day."""
_MOST_THRUSTING_ECCENTRICITY, _HIGHEST_THRUSTING_KM = 0.02, 2000.0


class AnalyticDynamics:
    """Zonal terms and drag in closed form; the Sun and the Moon to first order for high orbits."""

    def predict(self, tt_s: Floats, elements: Floats, targets: Floats) -> tuple[Floats, Floats]:
        predicted, transition = analytic.propagate_analytic(tt_s, elements, targets)
        high = np.flatnonzero(elements[:, MOTION] < _TIDAL_BELOW_RAD_S)
        if len(high):
            tides, light = lunisolar_drift(tt_s[high], elements[high], targets[high])
            predicted[high, :, :6] += tides + light * elements[high, RADIATION, None, None]
            transition[high, :, :6, RADIATION] = light
        return predicted, transition

    def error_sigmas(self, tt_s: Floats, elements: Floats) -> Floats:
        drag = elements[:, DRAG]
        # A negative coefficient is thrust, which is steadier, less a usual drag.
        air = np.where(drag < 0, np.minimum(-drag, _DRAG_M2_KG), drag)
        wander = np.maximum(_WEATHER * air, -_THRUST_WANDER * drag)
        return model_sigmas(elements, 1.0, wander)

    def priors(self, tt_s: Floats, elements: Floats) -> Floats:
        priors = np.empty((len(elements), 2, 2))
        priors[:] = (_DRAG_M2_KG, 0.0), (_RADIATION_M2_KG, _RADIATION_SCALE_M2_KG)
        perigee_km = perigee_heights_km(elements)
        priors[:, 0, 1] = np.interp(perigee_km, _PERIGEE_KM, _DRAG_SCALE_M2_KG)
        return priors


class FullDynamics:
    """The numerical propagator. Its atmosphere may be off tenfold, which the drag prior allows."""

    def __init__(self, propagator: Propagator) -> None:
        self._propagator = propagator

    def predict(self, tt_s: Floats, elements: Floats, targets: Floats) -> tuple[Floats, Floats]:
        return self._propagator.propagate_elements(tt_s, elements, targets)

    def error_sigmas(self, tt_s: Floats, elements: Floats) -> Floats:
        wander = _WEATHER * np.abs(elements[:, DRAG]) / self.drag_ratios(tt_s, elements)
        return model_sigmas(elements, _BEYOND_FULL_MODEL, wander)

    def priors(self, tt_s: Floats, elements: Floats) -> Floats:
        priors = AnalyticDynamics().priors(tt_s, elements)
        priors[:, 0] *= self.drag_ratios(tt_s, elements)[:, None]
        return priors

    def estimate(self, tt_s: float, elements: Floats, covariance: Floats) -> Estimate:
        """One fit, as the filter holds it."""
        return Estimate(tt_s=tt_s, elements=elements, covariance=covariance)

    def drag_ratios(self, tt_s: Floats, elements: Floats) -> Floats:
        """Our drag coefficient over the analytic one that gives the same decay."""
        height_km = np.fmin(np.fmax(perigee_heights_km(elements), 120.0), 1500.0)
        return analytic.density_kg_m3(height_km) / self._propagator.density_kg_m3(tt_s, height_km)


class PoweredDynamics:
    """The numerical propagator for a satellite that thrusts steadily along its track.

    A few tracks cannot tell that from drag. So the drag coefficient is fixed at a satellite's usual
    one, and its place among the elements holds the thrust, in m/s².
    """

    def __init__(self, propagator: Propagator) -> None:
        self._propagator, self._coasting = propagator, FullDynamics(propagator)

    def predict(self, tt_s: Floats, elements: Floats, targets: Floats) -> tuple[Floats, Floats]:
        full = np.zeros((len(elements), THRUSTING_SIZE))
        places = np.where(np.arange(STATE_SIZE) == DRAG, THRUST, np.arange(STATE_SIZE))
        full[:, places], full[:, DRAG] = elements, thrust.SATELLITE_DRAG_M2_KG
        moved, transition = self._propagator.propagate_elements(tt_s, full, targets)
        return moved[..., places], transition[..., places[:, None], places]

    def error_sigmas(self, tt_s: Floats, elements: Floats) -> Floats:
        air = _WEATHER * thrust.SATELLITE_DRAG_M2_KG / self._coasting.drag_ratios(tt_s, elements)
        own = _THRUST_WANDER * elements[:, DRAG] / analytic_drag_m_s2(elements)
        return model_sigmas(elements, _BEYOND_FULL_MODEL, np.hypot(air, own))

    def priors(self, tt_s: Floats, elements: Floats) -> Floats:
        priors = AnalyticDynamics().priors(tt_s, elements)
        priors[:, 0] = 0.0, THRUST_SCALE_M_S2
        return priors

    def estimate(self, tt_s: float, elements: Floats, covariance: Floats) -> Estimate:
        """One fit, as the filter holds it: with both drag and thrust, known only in their sum."""
        unit_m_s2 = thrust.drag_m_s2(self._propagator, np.array([tt_s]), elements[None])
        to_drag = np.where(np.arange(STATE_SIZE) == DRAG, -1.0 / unit_m_s2, 1.0)[None]
        means, full = widened(elements * to_drag, covariance * to_drag * to_drag[..., None])
        means[:, DRAG] += thrust.SATELLITE_DRAG_M2_KG
        thrust.drag_to_thrust(means, full, np.array([True]), unit_m_s2)
        return Estimate(
            tt_s=tt_s,
            elements=means[0, :STATE_SIZE].copy(),
            covariance=full[0, :STATE_SIZE, :STATE_SIZE].copy(),
            thrust=block_of(means[0], full[0], THRUSTS),
            thrust_probability=1.0,
        )


def analytic_drag_m_s2(elements: Floats) -> Floats:
    """The deceleration along the track for an analytic drag coefficient of 1 m²/kg."""
    return -thrust.along_track_m_s2(elements, analytic.secular_rates(elements)[:, analytic.DECAY])


def may_thrust(elements: Floats) -> Bools:
    """Whether each orbit is round and low, like those of satellites with electric thrusters."""
    round_ = np.hypot(elements[:, 1], elements[:, 2]) < _MOST_THRUSTING_ECCENTRICITY
    return round_ & (perigee_heights_km(elements) < _HIGHEST_THRUSTING_KM)


def with_usual_coefficients(elements: Floats) -> Floats:
    """Elements (N, S) from (N, 6), for `AnalyticDynamics`."""
    return np.hstack([elements, np.tile([_DRAG_M2_KG, _RADIATION_M2_KG], (len(elements), 1))])
