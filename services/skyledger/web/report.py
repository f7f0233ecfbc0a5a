"""One HTML file that says what a catalogue holds, and needs neither a server nor a network."""

from pathlib import Path

from markupsafe import Markup

from skyledger.analyst.census import Search
from skyledger.analyst.desk import Desk
from skyledger.analyst.overview import overview
from skyledger.analyst.sensors import explain_sensor, list_sensors
from skyledger.formats.output import write_lines
from skyledger.web import charts
from skyledger.web.rendering import STATIC, plotly_script, render
from skyledger.workers.engine import Engine

_ROWS = 300
_SENSORS_PLOTTED = 8
_RESIDUALS = 4000  # shared between the sensors


def write_report(engine: Engine, path: Path) -> None:
    """Lists are cut short, so neither the time nor the size grows with the number of tracklets."""
    desk = Desk(engine)
    glance, sensors, census = overview(desk), list_sensors(desk), desk.census
    plotted = [sensor for sensor in sensors if sensor.tracklet_count][:_SENSORS_PLOTTED]
    sample = _RESIDUALS // max(len(plotted), 4)
    kinds = [kind for kind, count in glance.event_counts.items() if count]
    outcomes = [outcome for outcome, count in glance.outcomes.items() if count]
    seen = Search(status="tracked", founded=False, sort="tracklets")
    page = render(
        "report.html",
        linked=False,
        overview=glance,
        population=charts.population(census, Search()),
        founded=census.page(census.find(Search(founded=True)), _ROWS),
        seen=census.page(census.find(seen), _ROWS),
        events={kind: desk.events(kind, _ROWS) for kind in kinds},
        decisions={outcome: desk.decisions(outcome, _ROWS) for outcome in outcomes},
        hypotheses=desk.hypotheses.page(_ROWS),
        rejections=desk.rejections(_ROWS),
        sensors=sensors,
        accounts=[explain_sensor(desk, sensor.sensor_id, sample) for sensor in plotted],
        style=_inlined(STATIC / "console.css"),
        scripts=[_inlined(plotly_script()), _inlined(STATIC / "console.js")],
    )
    write_lines(path, [page])


def _inlined(asset: Path) -> Markup:
    return Markup(asset.read_text(encoding="utf-8").replace("</script", "<\\/script"))
