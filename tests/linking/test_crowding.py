import numpy as np
import pytest
from msgspec.structs import replace

from skyledger.astro.constants import DAY_S
from skyledger.astro.propagator import Propagator
from skyledger.linking.confirmation import confirm
from skyledger.linking.pool import Pool
from skyledger.linking.selection import choose
from skyledger.linking.tree import Tree
from skyledger.model.settings import Settings
from skyledger.observations.attributables import compress
from skyledger.simulation.scenario import RADAR
from tests.linking.surveys import cold_start, engine_for, feed, figures, grower, tracks_by_object

RADARS = tuple(
    replace(RADAR, id=f"radar {k}", latitude_deg=latitude_deg, longitude_deg=120.0 * k)
    for k, latitude_deg in enumerate((43.0, -35.0, 38.0))
)


def test_satellites_that_climb_or_descend_are_linked_and_their_thrust_is_measured():
    thrust = {"thrusting_fraction": 1.0, "thrust_starts": (0, 0), "thrust_km_day": (5, 14)}
    survey = cold_start(seed=3, low=12, days=1.5, sensors=RADARS, **thrust)
    given = [a for own in tracks_by_object(survey).values() for a in own[:6]]
    growing = grower()
    tree = growing.grow(Tree.empty(), given)
    _, chosen, _ = choose(growing, tree, np.zeros(len(tree.pool), bool))
    groups = [[given[row] for row in rows if row >= 0] for rows in chosen.members]
    owners = [{survey.truth.origins[a.tracklet_id] for a in group} for group in groups]
    assert all(len(names) == 1 for names in owners)
    assert len(owners) >= 11

    settings, measured = Settings(), 0
    fits = confirm(
        Propagator(settings.forces), settings.linking, groups, chosen.tt_s, chosen.elements
    )
    for [name], fit in zip(owners, fits, strict=True):
        true_m_s2 = survey.truth.thrusts[name].along_track_m_s2
        if np.ptp([a.tt_s for a in fit.attributables]) > 0.3 * DAY_S:
            assert fit.anchor.thrust is not None
            assert fit.estimate.thrust[0, 0] == pytest.approx(true_m_s2, rel=0.03)
            measured += 1
    assert measured >= 8


@pytest.fixture(scope="module")
def launch():
    return cold_start(
        seed=1, low=1, launched=12, days=2.5, sensors=RADARS, thrust_starts=(0.2, 0.4)
    )


def test_a_train_is_tight_until_it_spreads_and_a_lone_object_never_is(launch):
    pool = Pool.of([]).extended(compress(launch.tracklets(), launch.sensors))
    days = (pool.tt_s - launch.scenario.start_tt_s) / DAY_S
    in_launch = np.array([launch.truth.origins[key] != "1" for key in pool.ids])
    assert pool.in_tight_train[in_launch & (days < 0.3)].mean() > 0.6
    assert not pool.in_tight_train[days > 2].any()
    assert np.isinf(pool.safe_gaps_s[~in_launch]).all()


def test_a_launch_is_founded_without_mixing_its_satellites(launch, store):
    engine = engine_for(store, launch)
    feed(engine, launch.tracklets())
    result = figures(engine, launch)
    assert result.found >= 10
    assert result.false_objects == result.duplicates == 0
