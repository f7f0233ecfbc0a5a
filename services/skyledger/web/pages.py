"""The console's pages: the API's documents, laid out for people."""

from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import APIRouter, Query, Request
from fastapi.responses import HTMLResponse, RedirectResponse

from skyledger.analyst import (
    belt,
    documents,
    ephemeris,
    followup,
    health,
    objects,
    overview,
    sensors,
    tracklets,
)
from skyledger.analyst.lookup import Lookup
from skyledger.analyst.object_table import Search
from skyledger.analyst.wording import address
from skyledger.catalogue.records import fingerprint
from skyledger.model.decisions import EventKind, Outcome
from skyledger.store import tables
from skyledger.store.linking_tables import TREE, TREE_HEADS
from skyledger.web import charts
from skyledger.web.access import WithLookup
from skyledger.web.api import Listing, Offset
from skyledger.web.rendering import render

router = APIRouter(default_response_class=HTMLResponse)

_ROWS = 50
_PLOTTED_HYPOTHESES = 1000


def _page(request: Request, lookup: Lookup, template: str, **content: Any) -> str:
    def with_query(**changes: object) -> str:
        return "?" + urlencode({**request.query_params, **changes})

    return render(template, pulse=pulse(lookup), rows=_ROWS, with_query=with_query, **content)


@router.get("/pulse")
def pulse(lookup: WithLookup) -> str:
    """Changes whenever the catalogue does. An open page polls this."""
    store = lookup.store
    return fingerprint(sorted(store.counters().items()), store.get_many(TREE, TREE_HEADS))


@router.get("/")
def overview_page(request: Request, lookup: WithLookup) -> str:
    return _page(
        request,
        lookup,
        "overview.html",
        overview=overview.overview(lookup),
        events=overview.recent_events(lookup, 11),
        sensors=sensors.list_sensors(lookup),
        population=charts.population(lookup.object_table, Search()),
        realism=health.realism(lookup.store),
        density=health.density(lookup.store),
    )


@router.get("/find")
def find(lookup: WithLookup, q: str = "") -> RedirectResponse:
    q = q.strip()
    for kind, table in (
        ("objects", tables.ENTRY),
        ("tracklets", tables.TRACKLET),
        ("objects", tables.DEPARTURE),
        ("sensors", tables.SENSOR),
    ):
        if lookup.store.rows(table, [q])[0]:
            return RedirectResponse(address(kind, q))
    return RedirectResponse("/objects?" + urlencode({"q": q}))


@router.get("/objects")
def catalogue_page(
    request: Request, lookup: WithLookup, wanted: Annotated[Listing, Query()]
) -> str:
    return _page(
        request,
        lookup,
        "catalogue.html",
        search=wanted,
        page=lookup.object_table.page(lookup.object_table.find(wanted), _ROWS, wanted.offset),
        population=charts.population(lookup.object_table, wanted),
    )


@router.get("/belt")
def belt_page(request: Request, lookup: WithLookup) -> str:
    return _page(request, lookup, "belt.html", belt=belt.belt(lookup))


@router.get("/objects/{object_id:path}")
def object_page(request: Request, lookup: WithLookup, object_id: str) -> str:
    return _page(request, lookup, "object.html", subject=objects.explain_object(lookup, object_id))


@router.get("/tracklets")
def tracklets_page(
    request: Request, lookup: WithLookup, outcome: Outcome | None = None, offset: Offset = 0
) -> str:
    page, counts = lookup.decisions(outcome, _ROWS, offset), overview.outcome_counts(lookup.store)
    return _page(request, lookup, "tracklets.html", page=page, outcome=outcome, counts=counts)


@router.get("/tracklets/{tracklet_id:path}")
def tracklet_page(request: Request, lookup: WithLookup, tracklet_id: str) -> str:
    tracklet = tracklets.explain_tracklet(lookup, tracklet_id)
    return _page(request, lookup, "tracklet.html", tracklet=tracklet)


@router.get("/leftovers")
def ucts_page(request: Request, lookup: WithLookup, offset: Offset = 0) -> str:
    return _page(
        request,
        lookup,
        "ucts.html",
        page=lookup.hypotheses.page(_ROWS, offset),
        plotted=lookup.hypotheses.page(_PLOTTED_HYPOTHESES).items,
        latest=lookup.decisions("uncorrelated", 15),
        waiting=lookup.store.size(tables.UCT),
    )


@router.get("/events")
def events_page(
    request: Request, lookup: WithLookup, kind: EventKind | None = None, offset: Offset = 0
) -> str:
    page, counts = lookup.events(kind, _ROWS, offset), overview.event_counts(lookup.store)
    return _page(request, lookup, "events.html", page=page, kind=kind, counts=counts)


@router.get("/rejections")
def rejections_page(request: Request, lookup: WithLookup, offset: Offset = 0) -> str:
    return _page(request, lookup, "rejections.html", page=lookup.rejections(_ROWS, offset))


@router.get("/sensors")
def sensors_page(request: Request, lookup: WithLookup) -> str:
    return _page(request, lookup, "sensors.html", sensors=sensors.list_sensors(lookup))


@router.get("/sensors/{sensor_id:path}")
def sensor_page(request: Request, lookup: WithLookup, sensor_id: str) -> str:
    return _page(request, lookup, "sensor.html", sensor=sensors.explain_sensor(lookup, sensor_id))


@router.get("/followup")
def followup_page(
    request: Request,
    lookup: WithLookup,
    sensor: str = "",
    start: Annotated[str, Query(alias="from")] = "",
    hours: float = 24.0,
    min_elevation_deg: float = 15.0,
) -> str:
    known, sensor = _pointed_sensors(lookup, sensor, in_orbit=False)
    plan = followup.plan(lookup, sensor, start, hours, min_elevation_deg, _ROWS) if sensor else []
    form = {"sensor": sensor, "start": start, "hours": hours, "elevation": min_elevation_deg}
    return _page(request, lookup, "followup.html", sensors=known, plan=plan, form=form)


@router.get("/ephemeris/{object_id:path}")
def ephemeris_page(
    request: Request,
    lookup: WithLookup,
    object_id: str,
    sensor: str = "",
    start: Annotated[str, Query(alias="from")] = "",
    hours: float = 24.0,
    step_s: float = 120.0,
    min_elevation_deg: float = 15.0,
) -> str:
    known, sensor = _pointed_sensors(lookup, sensor, in_orbit=True)
    form = {"sensor": sensor, "start": start, "hours": hours, "elevation": min_elevation_deg}
    return _page(
        request,
        lookup,
        "ephemeris.html",
        object_id=lookup.object_id(object_id),
        sensors=known,
        form=form | {"step_s": step_s},
        listed=ephemeris.pointing_ephemeris(
            lookup, object_id, sensor, start, hours, step_s, min_elevation_deg
        ),
    )


def _pointed_sensors(
    lookup: Lookup, asked: str, in_orbit: bool
) -> tuple[list[documents.SensorRow], str]:
    """Those that can be pointed, and the one asked for or else the busiest."""

    def can_point(name: str) -> bool:
        sensor = lookup.sensor(name)
        return not sensor.in_orbit or (in_orbit and sensor.ephemeris_of is not None)

    known = [row for row in sensors.list_sensors(lookup) if can_point(row.sensor_id)]
    usable = asked and can_point(asked)
    return known, asked if usable or not known else known[0].sensor_id


@router.get("/api")
def api_page(request: Request) -> str:
    return render("api.html", schema=request.app.openapi())
