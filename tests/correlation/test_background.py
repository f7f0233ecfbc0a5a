import math

import numpy as np
import pytest
from msgspec.structs import astuple, replace

from skyledger.astro.constants import DAY_S
from skyledger.correlation.background import Tallies, Tally, cell_names
from skyledger.correlation.detectability import Detectability
from skyledger.model.attributable import (
    AT_DIRECTION,
    AT_DIRECTION_RATE,
    AT_RANGE_KM,
    AT_SIGMA_ANGLE,
)
from skyledger.model.catalogue import Entry
from skyledger.observations.attributables import compress
from skyledger.simulation.scenario import RADAR
from tests.estimation.passes import Pass
from tests.stages.test_evidence import element_set


def cells_of(height_km, heading=1.0, seed=0):
    seen = Pass(RADAR, height_km)
    seen.state[3:6] *= heading
    [tracklet] = compress([seen.tracklet(np.random.default_rng(seed), 6, 20)], {RADAR.id: RADAR})
    return cell_names([tracklet])


def background(stored, tt_s, catalogue_size, stated_objects):
    """For a tracklet in all the stored cells, the widest first."""
    tallies = Tallies(lambda _: stored)
    cells = tallies.rows(list(stored))[None]
    return tallies.background(cells, np.array([tt_s]), catalogue_size, stated_objects)


def test_unknown_objects_are_expected_where_and_when_they_were_seen():
    tallies = {}

    def note(names, unknown, count):
        batch = Tallies(lambda _: tallies)
        cells = batch.rows(names * count).reshape(-1, 3)
        tallies.update(batch.count(cells, np.tile([0.0, unknown, 1.0], (count, 1))))

    def share(names, tt_s=0.0):
        return background({name: tallies[name] for name in names}, tt_s, 1000, 1000).share.item()

    launch, other_plane, other_shell = cells_of(300), cells_of(300, -1.0), cells_of(1200)
    assert cells_of(300, seed=1) == launch
    note(launch, 1.0, 100)
    note(other_plane, 0.0, 900)
    note(other_shell, 0.0, 900)
    assert share(launch) > 0.8
    assert share(other_plane) == pytest.approx(0.1, rel=0.1)
    assert share(other_shell) < 0.01
    assert share(launch, 30 * DAY_S) == pytest.approx(1 / 30, rel=0.2)


def test_the_names_of_cells_are_those_that_stores_hold():
    seen = Pass(RADAR, 300)
    [full] = compress([seen.tracklet(np.random.default_rng(0), 6, 20)], {RADAR.id: RADAR})
    angles, ranges = full.summary.copy(), full.summary.copy()
    angles[AT_RANGE_KM:AT_SIGMA_ANGLE] = ranges[AT_DIRECTION:AT_RANGE_KM] = np.nan
    lone_angles = angles.copy()
    lone_angles[AT_DIRECTION_RATE:AT_RANGE_KM] = np.nan
    summaries = full.summary, angles, lone_angles, ranges
    assert cell_names([replace(full, summary=own) for own in summaries])[2::3] == [
        "orbit/16/3/0",
        "angles/8/radar/7/15",
        "angles//radar/7/15",
        "range/9/radar/nan/nan",
    ]


def test_a_late_tracklet_counts_for_less_and_a_revision_adds_nothing_to_the_total():
    tallies = Tallies(lambda _: {})
    tracklets = np.array([[3 * DAY_S, 1.0, 1.0], [0.0, 1.0, 1.0], [3 * DAY_S, -0.5, 0.0]])
    [tally] = tallies.count(tallies.rows(["cell"] * 3)[:, None], tracklets).values()
    assert astuple(tally) == pytest.approx((3 * DAY_S, 0.5 + 1 / math.e, 1 + 1 / math.e))


def test_a_launch_is_a_crowd_and_two_stray_tracklets_are_none():
    def is_crowded(unknown, total):
        return background({"cell": Tally(0.0, unknown, total)}, 0.0, 1000, 1000).is_crowded(0)

    assert is_crowded(20, 25)
    assert not is_crowded(2, 2)
    assert not is_crowded(20, 400)


def test_the_stated_number_of_unknown_objects_gives_way_to_the_feed():
    assert background({"cell": Tally(0.0)}, 0.0, 900, 5000).objects.item() == 5000
    fed = {"cell": Tally(0.0, 2000, 20_000)}
    assert background(fed, 0.0, 900, 5000).objects.item() == pytest.approx(100, 0.1)


@pytest.mark.parametrize("visible", [100, 2000])
def test_the_rates_of_seen_and_unseen_objects_are_those_of_the_feed(visible):
    counts = np.bincount(np.random.default_rng(0).integers(visible, size=visible), minlength=2000)
    rates, entry = Detectability(), Entry(object_id="", element_set=element_set(0))
    for number, count in enumerate(counts.tolist()):
        rates.put(str(number), replace(entry, tracklet_count=count))
    unseen = counts == 0
    first = unseen[:visible].mean() / unseen.mean()
    [log_first], [log_again] = rates.log_rates([entry])
    assert math.exp(log_first) == pytest.approx(first, rel=0.3)
    assert math.exp(log_again) == pytest.approx(2000 / visible, rel=0.3)
