import time

import pytest

from skyledger.service.backpressure import BackPressure
from skyledger.service.progress import Senders
from skyledger.store import tables
from skyledger.store.transaction import transact

HOUR_S = 3600.0


@pytest.mark.parametrize(
    ("recent", "old", "held"),
    [(0, 0, False), (100, 0, False), (100, 5, False), (100, 20, True), (3, 1, True), (0, 1, True)],
)
def test_a_stage_waits_for_one_that_is_behind_but_not_for_a_few_late_tracklets(
    store, recent, old, held
):
    def queue(transaction):
        for number, tt_s in enumerate([9 * HOUR_S] * recent + [0.0] * old):
            transaction.index(tables.AWAITING_PROMOTION, str(number), tt_s)

    transact(store, queue)
    assert BackPressure("association", store).holds(10 * HOUR_S) == held


@pytest.mark.parametrize(
    ("sent_s_ago", "held"),
    [
        ({}, True),
        ({"crowded": 0}, True),
        ({"crowded": 0, "other": 0}, False),
        ({"other": 1}, False),
        ({"other": -3600}, False),
        ({"other": 3600}, True),
    ],
)
def test_the_prefilter_waits_for_a_crowd_unless_another_sensor_is_sending(store, sent_s_ago, held):
    def queue(names, *indexes):
        transact(store, lambda t: [t.index(index, n, 0.0) for n in names for index in indexes])

    queue(map(str, range(100)), tables.AWAITING_ASSOCIATION, tables.IN_CROWDS)
    Senders(store).note_crowded(["crowded"])
    Senders(store).note_sent((name, time.time() - ago_s) for name, ago_s in sent_s_ago.items())
    assert BackPressure("prefilter", store).holds(86400.0) == held
    queue(map(str, range(100, 150)), tables.AWAITING_ASSOCIATION)
    assert BackPressure("prefilter", store).holds(86400.0)
