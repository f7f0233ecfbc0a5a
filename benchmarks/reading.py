"""How quickly each format is read and checked, beside a bare parse by the standard library."""

import json
import tempfile
import time
from pathlib import Path

from skyledger.formats.exports import write_tdm
from skyledger.formats.observations import read_observations
from skyledger.formats.records import record_from_tracklet, write_jsonl
from skyledger.model.settings import Settings
from skyledger.simulation.scenario import RADAR, Scenario
from skyledger.simulation.survey import Survey


def cpu_s(work):
    started = time.process_time()
    work()
    return time.process_time() - started


def main(folder):
    survey = Survey(Scenario(seed=1, days=3, low=1000, sensors=(RADAR,)))
    tracklets = list(survey.tracklets())
    records = list(map(record_from_tracklet, tracklets))
    write_jsonl(folder / "JSON", records)
    write_tdm(tracklets, survey.sensors, folder / "TDM")
    rows = [["tracklet_id", "sensor_id", *records[0]["observations"][0]]]
    for record in records:
        labels = [record["tracklet_id"], record["sensor_id"]]
        rows += [[*labels, *map(str, point.values())] for point in record["observations"]]
    (folder / "CSV").write_text("\n".join(map(",".join, rows)))

    bare_s = cpu_s(lambda: list(map(json.loads, (folder / "JSON").read_text().splitlines())))
    print(f"{len(tracklets):,} radar tracklets, {len(rows) - 1:,} observations; CPU time")
    for name in ("JSON", "CSV", "TDM"):
        items = read_observations([folder / name], survey.sensors, Settings())
        read_s = cpu_s(lambda items=items: list(items))
        rate = (len(rows) - 1) / read_s
        print(f"  {name:4} {rate:9,.0f} observations/s, {read_s / bare_s:.1f} × json.loads alone")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
