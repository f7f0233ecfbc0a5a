import math

import numpy as np
import pytest
from msgspec.structs import replace

from skyledger.astro.constants import DAY_S
from skyledger.correlation.background import Tally, background, cells
from skyledger.correlation.detectability import Detectability
from skyledger.model.catalogue import Entry
from skyledger.observations.attributables import compress
from skyledger.simulation.scenario import RADAR
from tests.estimation.passes import Pass
from tests.stages.test_evidence import element_set


def cells_of(height_km, heading=1.0, seed=0):
    seen = Pass(RADAR, height_km)
    seen.state[3:6] *= heading
    [tracklet] = compress([seen.tracklet(np.random.default_rng(seed), 6, 20)], {RADAR.id: RADAR})
    return cells(tracklet)


def test_unknown_objects_are_expected_where_and_when_they_were_seen():
    tallies = {}

    def note(names, unknown, count):
        for name in names * count:
            tallies[name] = tallies.get(name, Tally(0.0)).plus(0.0, unknown, 1)

    def share(names, tt_s=0.0):
        return background([tallies.get(n, Tally(0.0)) for n in names], tt_s, 1000, 1000).share

    launch, other_plane, other_shell = cells_of(300), cells_of(300, -1.0), cells_of(1200)
    assert cells_of(300, seed=1) == launch
    note(launch, 1.0, 100)
    note(other_plane, 0.0, 900)
    note(other_shell, 0.0, 900)
    assert share(launch) > 0.8
    assert share(other_plane) == pytest.approx(0.1, rel=0.1)
    assert share(other_shell) < 0.01
    assert share(launch, 30 * DAY_S) == pytest.approx(1 / 30, rel=0.2)


def test_a_launch_is_a_crowd_and_two_stray_tracklets_are_none():
    def is_crowded(unknown, total):
        return background([Tally(0.0, unknown, total)], 0.0, 1000, 1000).is_crowded

    assert is_crowded(20, 25)
    assert not is_crowded(2, 2)
    assert not is_crowded(20, 400)


def test_the_stated_number_of_unknown_objects_gives_way_to_the_feed():
    assert background([Tally(0.0)], 0.0, 900, 5000).objects == 5000
    assert background([Tally(0.0, 2000, 20_000)], 0.0, 900, 5000).objects == pytest.approx(100, 0.1)


@pytest.mark.parametrize("visible", [100, 2000])
def test_the_rates_of_seen_and_unseen_objects_are_those_of_the_feed(visible):
    counts = np.bincount(np.random.default_rng(0).integers(visible, size=visible), minlength=2000)
    rates, entry = Detectability(), Entry(object_id="", element_set=element_set(0))
    for number, count in enumerate(counts.tolist()):
        rates.put(str(number), replace(entry, tracklet_count=count))
    unseen = counts == 0
    first = unseen[:visible].mean() / unseen.mean()
    assert math.exp(rates.log_rate(entry, seen=False)) == pytest.approx(first, rel=0.3)
    assert math.exp(rates.log_rate(entry, seen=True)) == pytest.approx(2000 / visible, rel=0.3)
