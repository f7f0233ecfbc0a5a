"""A batch is checked by a few of its rows, and must get the verdicts of checking every row."""

import math

import numpy as np

from skyledger.formats.validation import check_tracklet, faults_of
from skyledger.model.errors import InputError
from skyledger.model.tracklet import Tracklet
from tests.formats.reading import SENSORS

DAMAGE = [math.nan, math.inf, -math.inf, 0.0, -0.5, -4.0, 2.0, 7.0, 30.0, 1e6, 1e10]


def batch_with_damage(rng):
    sensor_id, frame = rng.choice(sorted(SENSORS)), rng.choice(["radec", "azel"])
    stated, batch = rng.random() < 0.7, []
    tables = rng.uniform(0.1, 1.0, (4, 3, 9))  # a time, four values and four sigmas
    tables[:, :, 0] += 7e8 + np.arange(3)
    if rng.random() < 0.5:
        tables[:, :, 3:5] = np.nan
    for _ in range(rng.integers(3)):
        tables[tuple(rng.integers(tables.shape))] = rng.choice(DAMAGE)
    for number, table in enumerate(tables):
        tracklet = Tracklet(
            tracklet_id=f"T{number}" if rng.random() < 0.98 else "",
            sensor_id=str(sensor_id),
            tt_s=table[:, 0],
            values=table[:, 1:5],
            angle_frame=str(frame),
            sigmas=table[:, 5:] if stated else None,
        )
        batch.append(tracklet)
    return batch


def test_a_batch_has_the_faults_of_its_tracklets():
    rng, sound = np.random.default_rng(1), 0
    for _ in range(1000):
        batch, expected = batch_with_damage(rng), {}
        for position, tracklet in enumerate(batch):
            try:
                check_tracklet(tracklet, SENSORS)
            except InputError as error:
                expected[position] = str(error)
        assert faults_of(batch, SENSORS) == expected
        sound += not expected
    assert 100 < sound < 900
