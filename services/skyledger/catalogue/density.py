"""Keeping the catalogue's measurement of the air up to date, and reporting storms."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from skyledger.astro.constants import DAY_S
from skyledger.catalogue.clock import latest_arrival_tt_s
from skyledger.catalogue.engine import CONDITIONS, LATEST, Conditions, Engine
from skyledger.catalogue.records import CLOCK, raise_event, withdraw_event
from skyledger.catalogue.tracked import Tracked
from skyledger.estimation.density import SERIES_S, Density, calibration_objects, measure_density
from skyledger.estimation.filter.habits import fleet_records, manoeuvre_rates, of_fleets
from skyledger.estimation.soundings import series_of
from skyledger.estimation.storms import STORM_HEIGHT_KM, Weather
from skyledger.model.arrays import Floats, Ints
from skyledger.model.catalogue import Entry
from skyledger.store import tables
from skyledger.store.store import Store
from skyledger.store.tables import step_key
from skyledger.store.transaction import Transaction

DENSITY_DUE = "density_due_tt_s"
_INTERVAL_S = 2700.0  # of observation time: a little less than a batch
_LONGEST_GAP_S = 1.5 * DAY_S  # an object unseen for longer gives up its place
_CLOCK_LAG_S = 3 * DAY_S  # the clock trails a thin feed, but a pass further ahead is misdated
_MOST_MANOEUVRES_A_DAY = 0.1  # for an object that measures the air
_MOST_PASSES = 40  # of one object, the latest


class DensityHistory(NamedTuple):
    tt_s: Floats
    factor: Floats
    """Measured density over the model's, relative to that ratio when the measurement began."""
    log_sigma: Floats
    storm: bool
    object_count: int


def density_history(store: Store, height_km: float = 400.0) -> DensityHistory | None:
    """Up to the last 30 days; None if nothing has been measured."""
    conditions = store.get(CONDITIONS, LATEST)
    if conditions is None or conditions.density is None:
        return None
    tt_s, logarithm, sigma = conditions.density.profile(height_km)
    count = conditions.density.object_count
    return DensityHistory(tt_s, np.exp(logarithm), sigma, conditions.storm, count)


class ConditionsReviewer:
    """Every review reads and rewrites `DENSITY_DUE`, so workers take turns."""

    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._series: dict[str, tuple[Entry, Floats]] = {}
        """Each calibration object's series, which holds for as long as its entry is the same."""

    def follow_up(self, transaction: Transaction) -> bool:
        """If it is due, measure the air and the fleets' habits again. Say whether it was."""
        numbers = transaction.store.get_many(tables.NUMBER, [CLOCK, DENSITY_DUE])
        if (now_tt_s := numbers.get(CLOCK)) is None:
            return False
        latest_tt_s = latest_arrival_tt_s(transaction.store) or now_tt_s
        latest_tt_s = min(latest_tt_s, now_tt_s + _CLOCK_LAG_S)
        if not _is_due(numbers.get(DENSITY_DUE), latest_tt_s):
            return False
        if not _is_due(transaction.get(tables.NUMBER, DENSITY_DUE), latest_tt_s):
            return False
        transaction.put(tables.NUMBER, DENSITY_DUE, latest_tt_s + _INTERVAL_S)
        engine = self._engine
        tracked = engine.catalogue.tracked()
        fleets = fleet_records(tracked.records, tracked.fleet, tracked.fleets)
        passive = _passive(tracked, fleets, now_tt_s)
        chosen = tracked.where(passive[calibration_objects(tracked.elements[passive])])
        self._read_series({entry.object_id: entry for entry in chosen})
        series = [own for _, own in self._series.values()]

        old = transaction.get(CONDITIONS, LATEST) or Conditions()
        usual_rate = engine.settings.correlation.density_noise**2 / DAY_S
        density = measure_density(
            series, old.density, engine.propagator, usual_rate, now_tt_s - SERIES_S
        )
        if density or fleets or old.fleets or (old.density and old.density.object_count):
            event_id = None
            if density:
                event_id = self._report_storm(transaction, density, old.storm_event_id)
            elif old.density:
                density = replace(old.density, object_count=0)
            new = Conditions(density=density, storm_event_id=event_id, fleets=fleets)
            transaction.put(CONDITIONS, LATEST, new)
        return True

    def _read_series(self, entries: Mapping[str, Entry]) -> None:
        """Take each series whole from the filter's steps, since a new fit changes all its rows."""
        store = self._engine.store
        kept = {name: held for name, held in self._series.items() if entries.get(name) is held[0]}
        changed = [name for name in entries if name not in kept]
        keys = {}
        for name, history in store.get_many(tables.HISTORY, changed).items():
            since_tt_s = max(entries[name].tt_s - SERIES_S, history.reported_burn_tt_s or -np.inf)
            visits = [visit for visit in history.visits[-_MOST_PASSES:] if visit.tt_s >= since_tt_s]
            keys[name] = [step_key(name, visit.tracklet_id) for visit in visits]
        steps = store.get_many(tables.STEP, [key for own in keys.values() for key in own])
        passes = [[steps[key].estimate for key in own if key in steps] for own in keys.values()]
        for name, series in zip(keys, series_of(passes), strict=True):
            kept[name] = entries[name], series
        self._series = dict(sorted(kept.items()))

    def _report_storm(
        self, transaction: Transaction, density: Density, event_id: str | None
    ) -> str | None:
        """The event of the storm that is under way, if one is. A refuted one is withdrawn."""
        weather = Weather(density, self._engine.propagator)
        if event_id:
            if not weather.has_calmed():
                return event_id
            event = transaction.get(tables.EVENT, event_id)
            if event and not weather.rose_since(event.tt_s):
                withdraw_event(transaction, event, "later passes show no such rise of density")
            return None
        if (onset := weather.onset()) is None:
            return None
        return raise_event(
            transaction,
            "storm",
            onset.tt_s,
            None,
            f"the air at {STORM_HEIGHT_KM:.0f} km has become {onset.factor:.2g} times as dense "
            "within a day",
            density_factor=onset.factor,
            height_km=STORM_HEIGHT_KM,
            object_count=density.object_count,
        )


def _is_due(due_tt_s: float | None, now_tt_s: float) -> bool:
    """Also if the clock has been set back."""
    return due_tt_s is None or not 0 < due_tt_s - now_tt_s <= 2 * _INTERVAL_S


def _passive(tracked: Tracked, fleets: Mapping[str, Floats], now_tt_s: float) -> Ints:
    """The rows of low objects that were seen lately, and that neither thrust nor are likely to."""
    age_s = now_tt_s - tracked.tt_s
    rows = np.flatnonzero(tracked.has_lead & (age_s > -_CLOCK_LAG_S) & (age_s < _LONGEST_GAP_S))
    of_fleet = of_fleets(tracked.fleets, fleets)[tracked.fleet[rows]]
    _, rates = manoeuvre_rates(tracked.records[rows], of_fleet, 0.0)
    passive: Ints = rows[rates.sum(axis=1) < _MOST_MANOEUVRES_A_DAY]
    return passive
