"""Choosing the objects and uncorrelated tracks (UCTs) by which the sensors are judged."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice

from skyledger.estimation.calibration.arcs import Sighting, low_plane
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Entry
from skyledger.model.orbit import Estimate
from skyledger.model.sensor import Sensor
from skyledger.store import tables
from skyledger.store.store import Store
from skyledger.store.tables import step_key

_OBJECTS_PER_SENSOR = {"optical": 120, "radar": 40}
_OBJECTS_PER_PLANE = 2  # in low orbit, so that one launch or break-up cannot fill the sample
_FEWEST_VISITS = 3
_MOST_VISITS = 10
_UCTS_PER_SENSOR = 100


def sample_sightings(
    store: Store, entries: Iterable[Entry], sensors: Mapping[str, Sensor], since_tt_s: float
) -> list[list[Sighting]]:
    """For each sensor, the objects that it shares with most others, then the best observed.

    How well the filter fitted them is not asked, because the worse a bias the worse they fit.
    """
    ranked = defaultdict(list)
    for entry in entries:
        if len(entry.visits) < _FEWEST_VISITS or not entry.estimate:
            continue
        visits = entry.visits
        if visits[0].tt_s <= since_tt_s:
            visits = tuple(visit for visit in visits if visit.tt_s > since_tt_s)
        if (count := len(visits)) >= _FEWEST_VISITS:
            latest_tt_s = {visit.sensor_id: visit.tt_s for visit in visits}
            shared = len(latest_tt_s) > 1
            for sensor_id, tt_s in latest_tt_s.items():
                ranked[sensor_id].append((shared, count, tt_s, entry.object_id, entry.estimate))
    chosen = {
        object_id
        for sensor_id, sensor in sensors.items()
        for object_id in islice(_spread(ranked[sensor_id]), _OBJECTS_PER_SENSOR[sensor.kind])
    }
    keys = {
        object_id: {
            visit.tracklet_id: step_key(object_id, visit.tracklet_id)
            for visit in history.visits[-_MOST_VISITS:]
            if visit.tt_s > since_tt_s
        }
        for object_id, history in store.get_many(tables.HISTORY, sorted(chosen)).items()
    }
    tracklets = store.get_many(tables.TRACKLET, [key for own in keys.values() for key in own])
    steps = store.get_many(tables.STEP, [key for own in keys.values() for key in own.values()])
    objects = [
        [
            Sighting(tracklets[name], steps[key].estimate)
            for name, key in own.items()
            if key in steps and name in tracklets
        ]
        for own in keys.values()
    ]
    return [sightings for sightings in objects if len(sightings) >= _FEWEST_VISITS]


def _spread(ranked: Iterable[tuple[bool, int, float, str, Estimate]]) -> Iterator[str]:
    """The objects, best first, passing over those of a plane that has had its share."""
    taken: Counter[tuple[int, int] | None] = Counter()
    for *_, object_id, estimate in sorted(ranked, reverse=True):
        plane = low_plane(estimate)
        taken[plane] += 1
        if plane is None or taken[plane] <= _OBJECTS_PER_PLANE:
            yield object_id


def sample_ucts(
    ucts: Iterable[Attributable], entries: Iterable[Entry]
) -> dict[str, list[Attributable]]:
    """The latest UCTs of each sensor that has lately made more UCTs than correlated tracklets.

    Any other sensor's UCTs are exceptions, and say nothing of its settings.
    """
    latest: defaultdict[str, list[Attributable]] = defaultdict(list)
    for uct in sorted(ucts, key=lambda a: (-a.tt_s, a.tracklet_id)):
        if len(own := latest[uct.sensor_id]) < _UCTS_PER_SENSOR:
            own.append(uct)
    # The count ends once every sensor has as many correlated tracklets, which as a rule is soon.
    to_outnumber = {sensor_id: len(own) for sensor_id, own in latest.items()}
    for entry in entries:
        if not to_outnumber:
            break
        for visit in entry.visits:
            sensor_id = visit.sensor_id
            if sensor_id in to_outnumber and visit.tt_s >= latest[sensor_id][-1].tt_s:
                to_outnumber[sensor_id] -= 1
                if not to_outnumber[sensor_id]:
                    del to_outnumber[sensor_id]
    return {sensor_id: latest[sensor_id] for sensor_id in to_outnumber}
