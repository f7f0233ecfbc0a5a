"""The bound that spares most element sets the search for a re-entry."""

import numpy as np

from skyledger.astro.constants import DAY_S, EARTH_RADIUS_KM, MU_KM3_S2
from skyledger.astro.elements import perigee_heights_km
from skyledger.catalogue.ageing import _LOW_PERIGEE_KM, _could_sink
from skyledger.estimation.element_sets.priors import element_set_elements
from skyledger.model.orbit import ElementSet


def test_a_set_that_is_passed_over_stays_high():
    rng, now_tt_s, sets = np.random.default_rng(0), 8e8, []
    for _ in range(2000):
        eccentricity, age_days = 10 ** rng.uniform(-4, -0.8), 10 ** rng.uniform(0, 2.56)
        axis_km = (EARTH_RADIUS_KM + 400 + 10 ** rng.uniform(1, 4.5)) / (1 - eccentricity)
        sets.append(
            ElementSet(
                object_id="1",
                tt_s=now_tt_s - age_days * DAY_S,
                mean_motion_rev_day=np.sqrt(MU_KM3_S2 / axis_km**3) * DAY_S / (2 * np.pi),
                eccentricity=eccentricity,
                inclination_deg=rng.uniform(0, 120),
                node_deg=rng.uniform(0, 360),
                perigee_argument_deg=rng.uniform(0, 360),
                mean_anomaly_deg=0.0,
                bstar=rng.uniform(0.05, 0.12) / age_days,
            )
        )
    spared = ~_could_sink(sets, now_tt_s)
    heights_km = perigee_heights_km(element_set_elements(sets, np.array([now_tt_s])))
    assert 500 < spared.sum() < 1500
    assert heights_km[spared].min() > _LOW_PERIGEE_KM + 30
