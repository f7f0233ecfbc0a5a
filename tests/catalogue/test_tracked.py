import numpy as np

from skyledger.catalogue.tracked import Tracked
from skyledger.model.catalogue import Entry, Visit
from skyledger.model.orbit import Estimate


def test_the_columns_follow_entries_that_come_change_and_go():
    rng, catalogue, tracked = np.random.default_rng(0), {}, Tracked()
    for tt_s in map(float, range(60)):
        names = sorted({*map(str, rng.integers(12, size=4))})
        for name in names:
            own = Estimate(tt_s=tt_s, elements=rng.random(8), covariance=np.eye(8), fleet=name[-1])
            visits = (Visit("t", "s", tt_s, tt_s, tt_s),) * (rng.random() < 0.8)
            catalogue[name] = Entry(object_id=name, estimate=own, visits=visits)
            if rng.random() < 0.2:
                del catalogue[name]
        tracked.update(names, catalogue)
        assert {*tracked.entries} == {entry for entry in catalogue.values() if entry.visits}
        estimates = [entry.estimate for entry in tracked.entries]
        assert tracked.elements.tolist() == [own.elements.tolist() for own in estimates]
        assert tracked.tt_s.tolist() == [own.tt_s for own in estimates]
        assert tracked.fleet.tolist() == [tracked.fleets[own.fleet] for own in estimates]
