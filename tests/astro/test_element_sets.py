import numpy as np
import pytest
from msgspec.structs import replace

from skyledger.astro.constants import DAY_S, J2000_JD
from skyledger.astro.element_sets import satrec, states_gcrf
from skyledger.astro.time import tt_from_iso
from skyledger.model.orbit import ElementSet

EPOCH = "2016-12-31T12:00:00Z"  # twelve hours before a leap second
TT_S = tt_from_iso(EPOCH)
LOW = ElementSet(
    object_id="1",
    tt_s=TT_S,
    mean_motion_rev_day=15.2,
    eccentricity=0.002,
    inclination_deg=97.5,
    node_deg=40.0,
    perigee_argument_deg=100.0,
    mean_anomaly_deg=260.0,
    bstar=2e-4,
)
HIGH = replace(LOW, mean_motion_rev_day=1.0027, inclination_deg=3.0, bstar=0.0)
MOLNIYA = replace(LOW, mean_motion_rev_day=2.006, eccentricity=0.72, inclination_deg=63.4)


@pytest.mark.parametrize("elements", [LOW, HIGH, MOLNIYA])
def test_gcrf_states_agree_with_orekit_across_a_leap_second(orekit, elements):
    sgp4 = orekit.propagation.analytical.tle
    epoch = orekit.time.AbsoluteDate(EPOCH, orekit.time.TimeScalesFactory.getUTC())
    angles_deg = elements.inclination_deg, elements.perigee_argument_deg, elements.node_deg
    theirs = sgp4.TLE(
        *(1, "U", 2000, 1, "A", 0, 1, epoch),
        *(elements.mean_motion_rev_day * 2 * np.pi / DAY_S, 0.0, 0.0, elements.eccentricity),
        *np.radians([*angles_deg, elements.mean_anomaly_deg]),
        *(1, elements.bstar),
    )
    motion = sgp4.TLEPropagator.selectExtrapolator(theirs).getPVCoordinates(
        epoch.shiftedBy(DAY_S), orekit.frames.FramesFactory.getGCRF()
    )
    [ours] = 1000 * states_gcrf([satrec(elements)], TT_S + DAY_S)
    for part, vector in (ours[:3], motion.getPosition()), (ours[3:], motion.getVelocity()):
        assert np.linalg.norm(part - np.array(vector.toArray())) < 5e-7 * np.linalg.norm(part)


@pytest.mark.parametrize("object_id", ["339999", "799500001", "SL-12"])
def test_identity_does_not_matter(object_id):
    first, second = states_gcrf([satrec(LOW), satrec(replace(LOW, object_id=object_id))], TT_S)
    assert np.array_equal(first, second)


def test_one_time_for_all_is_the_same_as_one_each():
    records = [satrec(elements) for elements in (LOW, HIGH, MOLNIYA)] * 50
    together = states_gcrf(records, TT_S + 5000.0)
    assert together == pytest.approx(states_gcrf(records, np.full(150, TT_S + 5000.0)), abs=1e-6)
    assert states_gcrf([], TT_S).shape == (0, 6)


def test_a_decayed_object_never_comes_back():
    record = satrec(replace(LOW, mean_motion_rev_day=16.0, bstar=3e-3))
    tt_s = TT_S + np.arange(0.0, 200.0, 0.02) * DAY_S
    codes, _, _ = record.sgp4_array(np.full(len(tt_s), J2000_JD), tt_s / DAY_S)
    down = np.flatnonzero(codes)[0] + 25
    assert (codes[down:] == 0).any()  # SGP4 by itself does bring it back
    states = states_gcrf([record] * len(tt_s), tt_s)
    assert np.isfinite(states[: down - 25]).all()
    assert np.isnan(states[down:]).all()


def test_absurd_sets_and_times_give_nan():
    absurd = [replace(LOW, eccentricity=1.5), replace(LOW, mean_motion_rev_day=0.0)]
    assert np.isnan(states_gcrf([satrec(elements) for elements in absurd], TT_S)).all()
    assert np.isnan(states_gcrf([satrec(HIGH)] * 2, [TT_S + 80 * 365 * DAY_S, np.nan])).all()
