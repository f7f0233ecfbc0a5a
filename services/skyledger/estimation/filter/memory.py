"""What the filter carries to an object's next tracklet, beside its Gaussian."""

import math

import numpy as np

from skyledger.astro import analytic
from skyledger.astro.elements import perigee_heights_km
from skyledger.astro.propagator import Propagator
from skyledger.compiled import kernel
from skyledger.estimation import thrust
from skyledger.estimation.filter.habits import write_next_record
from skyledger.estimation.filter.modes import next_powered, write_next_noise_levels
from skyledger.estimation.filter.predictions import Predictions
from skyledger.estimation.filter.update import MERGED_ABOVE
from skyledger.model.arrays import Floats, Ints
from skyledger.model.orbit import DRAG, LONGITUDE, STATE_SIZE

# Columns of a memory, as in `Estimate`: three noise levels, the chance of thrust, whether that is
# to be reported, whether the object has shown that it has a thruster, and the lead with its rate.
POWERED, THRUSTING, _WORKING, _LEAD, _WIDTH = 3, 4, 5, 6, 8

LEAST_POWERED = 0.02
"""With less chance than this, thrust leaves the state."""
_SOUNDING_KM, _SOUNDING_ECCENTRICITY = 900.0, 0.01  # the most for an orbit that measures the air


def plain_memory(levels: Floats, powered: float, thrusting: bool = False) -> Floats:
    """One row, with no lead. A level that is NaN, as an element set's is, becomes 1."""
    memory = np.zeros((1, _WIDTH))
    memory[0, :POWERED] = np.where(np.isnan(levels), 1.0, levels)
    memory[0, POWERED], memory[0, THRUSTING], memory[0, _LEAD:] = powered, thrusting, np.nan
    return memory


def next_memory(
    propagator: Propagator,
    before: Predictions,
    probabilities: Floats,
    means: Floats,
    covariance: Floats,
) -> tuple[Floats, Floats]:
    """After updates with these modes' probabilities and full states: memories, and `habits`."""
    given = before.circumstances
    memory, records = np.full((len(means), _WIDTH), np.nan), before.records.copy()
    _write_learnt(
        probabilities, given.elapsed_s, given.noise_levels, given.powered, memory, records
    )
    heights_km = perigee_heights_km(means)
    powered = memory[:, POWERED] > LEAST_POWERED
    dense = (means[:, DRAG] < thrust.LEAST_DRAG_M2_KG) & (heights_km < thrust.TELLING_AIR_KM)
    if (rows := (powered | dense).nonzero()[0]).size:
        state = means[rows], covariance[rows]
        unit_m_s2 = thrust.drag_m_s2(propagator, before.tt_s[rows], state[0])
        working = thrust.defies_drag(*state, unit_m_s2)
        if powered.any():
            thrusting = thrust.is_thrusting(
                *state, memory[rows, POWERED], before.thrusting[rows], unit_m_s2
            )
            memory[rows, THRUSTING] = thrusting
            working |= thrusting
        memory[rows, _WORKING] = working
    circular = np.hypot(means[:, 1], means[:, 2]) < _SOUNDING_ECCENTRICITY
    if (rows := (circular & (heights_km < _SOUNDING_KM)).nonzero()[0]).size:
        memory[rows, _LEAD:] = _next_leads(before, rows, means[rows, :STATE_SIZE])
    return memory, records


def _next_leads(before: Predictions, rows: Ints, elements: Floats) -> Floats:
    """`Estimate.lead` for these rows, whose updated elements are given. It begins at zero."""
    moved = elements[:, :6] - before.parts.means[rows, :6] + before.pushed[rows]
    _, by_elements = analytic.mean_elements(before.tt_s[rows], elements)
    leads = before.leads[rows]
    leads[:, 0] += moved[:, LONGITUDE]
    leads[:, 1] += (by_elements[:, :6] * moved).sum(axis=1)
    leads[np.isnan(leads)] = 0.0
    return leads


@kernel
def _write_learnt(
    probabilities: Floats,
    elapsed_s: Floats,
    levels: Floats,
    powered: Floats,
    memory: Floats,
    records: Floats,
) -> None:
    """What follows from the modes' probabilities alone. The `records` are updated in place."""
    for row in range(len(memory)):
        own, shares = memory[row], probabilities[row]
        own[POWERED] = next_powered(powered[row], shares, MERGED_ABOVE)
        own[THRUSTING] = own[_WORKING] = 0.0
        if math.isnan(levels[row, 0]):  # The errors of an element set are no evidence of habits.
            own[0] = own[1] = own[2] = 1.0
        else:
            write_next_noise_levels(levels[row], shares, own[POWERED], own)
            write_next_record(records[row], abs(elapsed_s[row]), shares)
