"""Memory of the workers and of Redis through 60 simulated days, of which 30 are kept."""

import os
import sys

os.environ["OPENBLAS_NUM_THREADS"] = "1"

from surveys import feed, loaded_engine, peak_mib

from skyledger.model.settings.service import ServiceSettings
from skyledger.simulation.scenario import Scenario
from skyledger.simulation.survey import Survey
from skyledger.store import tables
from skyledger.store.embedded import embedded_store

MOST_GROWTH = 1.1  # from day 40 to day 60


def main():
    regimes = {"low": 120, "medium": 10, "geostationary": 50, "transfer": 20}
    survey = Survey(Scenario(days=60, withheld_fraction=0.1, false_fraction=0.02, **regimes))
    settings, readings, count = ServiceSettings().for_endless_feed(), {}, 0
    print("day  tracklets  kept  objects  worker peak MiB  Redis MiB")
    with embedded_store(None) as store:
        engine = loaded_engine(store, survey.sensors, survey.catalogue, settings)
        for day, tracklets in enumerate(survey.days(), 1):
            feed(engine, tracklets)
            count += len(tracklets)
            if day % 10 == 0:
                readings[day] = peak_mib(), store.client.info("memory")["used_memory"] / 2**20
                kept, objects = store.size(tables.TRACKLET), store.size(tables.ENTRY)
                row = f"{day:3} {count:10,} {kept:6,} {objects:7}"
                print(f"{row} {readings[day][0]:16.0f} {readings[day][1]:10.1f}", flush=True)
    return any(
        end > MOST_GROWTH * middle for middle, end in zip(readings[40], readings[60], strict=True)
    )


if __name__ == "__main__":
    sys.exit(main())
