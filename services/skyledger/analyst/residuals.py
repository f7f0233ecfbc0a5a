"""The filter's innovations, in the units and on the axes that a sensor's operator knows."""

from collections.abc import Iterable
from itertools import compress

import numpy as np

from skyledger.analyst import documents
from skyledger.analyst.documents import Observable
from skyledger.astro.constants import ARCSEC_RAD
from skyledger.astro.time import iso_from_tt
from skyledger.model.arrays import Floats
from skyledger.model.catalogue import Step
from skyledger.model.decisions import Association
from skyledger.model.tracklet import AngleFrame
from skyledger.store import tables
from skyledger.store.store import Store

UNITS: dict[Observable, str] = {
    "angle_1": "arcsec",
    "angle_2": "arcsec",
    "range": "m",
    "range_rate": "m/s",
}
TO_UNITS = np.array([1 / ARCSEC_RAD, 1 / ARCSEC_RAD, 1000.0, 1000.0])


def signed_units(frame: AngleFrame) -> Floats:
    """`TO_UNITS` for differences: the first axis of an attributable runs against azimuth."""
    factors: Floats = TO_UNITS * [1.0 if frame == "radec" else -1.0, 1.0, 1.0, 1.0]
    return factors


def residuals_of(store: Store, decisions: Iterable[Association]) -> list[documents.Residual]:
    """Of those of the tracklets that are part of an orbit, in the same order."""
    keys = [tables.step_key(d.object_id, d.tracklet_id) for d in decisions if d.object_id]
    steps = store.get_many(tables.STEP, keys).values()
    tracklets = store.get_many(tables.TRACKLET, [step.tracklet_id for step in steps])
    return [
        documents.Residual(
            tracklet_id=step.tracklet_id,
            object_id=step.object_id,
            sensor_id=tracklet.sensor_id,
            time=iso_from_tt(step.estimate.tt_s),
            values=_measured(step, step.innovation * signed_units(tracklet.angle_frame)),
            sigmas=_measured(step, step.innovation_sigma * TO_UNITS),
            behaviour=step.behaviour,
        )
        for step in steps
        if (tracklet := tracklets.get(step.tracklet_id))
    ]


def _measured(step: Step, values: Floats) -> dict[Observable, float]:
    known = np.isfinite(step.innovation + step.innovation_sigma).tolist()
    return dict(compress(zip(UNITS, values.tolist(), strict=True), known))
