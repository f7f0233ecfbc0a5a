"""The console's pages: the API's documents, laid out for people."""

from typing import Annotated, Any
from urllib.parse import urlencode

from fastapi import APIRouter, Query, Request
from fastapi.responses import HTMLResponse, RedirectResponse

from skyledger.analyst import followup, objects, overview, sensors, tracklets
from skyledger.analyst.census import Search
from skyledger.analyst.desk import Desk
from skyledger.model.decisions import EventKind, Outcome
from skyledger.store import tables
from skyledger.web import charts
from skyledger.web.access import AtDesk
from skyledger.web.addresses import address
from skyledger.web.api import Listing, Offset
from skyledger.web.rendering import render
from skyledger.workers.linking.tables import HEAD, TREE
from skyledger.workers.records import fingerprint

router = APIRouter(default_response_class=HTMLResponse)

_ROWS = 50
_PLOTTED_HYPOTHESES = 1000


def _page(request: Request, desk: Desk, template: str, **content: Any) -> str:
    def with_query(**changes: object) -> str:
        return "?" + urlencode({**request.query_params, **changes})

    return render(template, pulse=pulse(desk), rows=_ROWS, with_query=with_query, **content)


@router.get("/pulse")
def pulse(desk: AtDesk) -> str:
    """Changes whenever the catalogue does. An open page polls this."""
    store = desk.store
    return fingerprint(sorted(store.counters().items()), store.get(TREE, HEAD))


@router.get("/")
def overview_page(request: Request, desk: AtDesk) -> str:
    return _page(
        request,
        desk,
        "overview.html",
        overview=overview.overview(desk),
        events=overview.news(desk, 11),
        sensors=sensors.list_sensors(desk),
        population=charts.population(desk.census, Search()),
    )


@router.get("/find")
def find(desk: AtDesk, q: str = "") -> RedirectResponse:
    q = q.strip()
    for kind, table in (
        ("objects", tables.ENTRY),
        ("tracklets", tables.TRACKLET),
        ("objects", tables.DEPARTURE),
        ("sensors", tables.SENSOR),
    ):
        if desk.store.rows(table, [q])[0]:
            return RedirectResponse(address(kind, q))
    return RedirectResponse("/objects?" + urlencode({"q": q}))


@router.get("/objects")
def catalogue_page(request: Request, desk: AtDesk, wanted: Annotated[Listing, Query()]) -> str:
    return _page(
        request,
        desk,
        "catalogue.html",
        search=wanted,
        page=desk.census.page(desk.census.find(wanted), _ROWS, wanted.offset),
        population=charts.population(desk.census, wanted),
    )


@router.get("/objects/{object_id:path}")
def object_page(request: Request, desk: AtDesk, object_id: str) -> str:
    return _page(request, desk, "object.html", account=objects.explain_object(desk, object_id))


@router.get("/tracklets")
def tracklets_page(
    request: Request, desk: AtDesk, outcome: Outcome | None = None, offset: Offset = 0
) -> str:
    page, counts = desk.decisions(outcome, _ROWS, offset), overview.outcome_counts(desk.store)
    return _page(request, desk, "tracklets.html", page=page, outcome=outcome, counts=counts)


@router.get("/tracklets/{tracklet_id:path}")
def tracklet_page(request: Request, desk: AtDesk, tracklet_id: str) -> str:
    account = tracklets.explain_tracklet(desk, tracklet_id)
    return _page(request, desk, "tracklet.html", account=account)


@router.get("/leftovers")
def leftovers_page(request: Request, desk: AtDesk, offset: Offset = 0) -> str:
    return _page(
        request,
        desk,
        "leftovers.html",
        page=desk.hypotheses.page(_ROWS, offset),
        plotted=desk.hypotheses.page(_PLOTTED_HYPOTHESES).items,
        leftovers=desk.decisions("uncorrelated", 15),
        waiting=desk.store.size(tables.LEFTOVER),
    )


@router.get("/events")
def events_page(
    request: Request, desk: AtDesk, kind: EventKind | None = None, offset: Offset = 0
) -> str:
    page, counts = desk.events(kind, _ROWS, offset), overview.event_counts(desk.store)
    return _page(request, desk, "events.html", page=page, kind=kind, counts=counts)


@router.get("/rejections")
def rejections_page(request: Request, desk: AtDesk, offset: Offset = 0) -> str:
    return _page(request, desk, "rejections.html", page=desk.rejections(_ROWS, offset))


@router.get("/sensors")
def sensors_page(request: Request, desk: AtDesk) -> str:
    return _page(request, desk, "sensors.html", sensors=sensors.list_sensors(desk))


@router.get("/sensors/{sensor_id:path}")
def sensor_page(request: Request, desk: AtDesk, sensor_id: str) -> str:
    return _page(request, desk, "sensor.html", account=sensors.explain_sensor(desk, sensor_id))


@router.get("/followup")
def followup_page(
    request: Request,
    desk: AtDesk,
    sensor: str = "",
    start: Annotated[str, Query(alias="from")] = "",
    hours: float = 24.0,
    min_elevation_deg: float = 15.0,
) -> str:
    known = sensors.list_sensors(desk)
    sensor = sensor or (known[0].sensor_id if known else "")
    plan = followup.plan(desk, sensor, start, hours, min_elevation_deg, _ROWS) if sensor else []
    form = {"sensor": sensor, "start": start, "hours": hours, "elevation": min_elevation_deg}
    return _page(request, desk, "followup.html", sensors=known, plan=plan, form=form)


@router.get("/api")
def api_page(request: Request) -> str:
    return render("api.html", schema=request.app.openapi())
