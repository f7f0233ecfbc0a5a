"""A day of low orbits with the transition matrix, beside satkit: same forces, same accuracy.

Both have EGM2008 to 16 × 16, Sun, Moon, NRLMSISE-00 drag and radiation pressure, on one core.
Their density models differ by a few percent, so accuracy is compared without drag: satkit gets the
loosest tolerance at which it is as near as skyledger to a run of its own at the tightest.
"""

import os
import time

os.environ["SKYLEDGER_THREADS"] = "1"

import numpy as np
from peers import offline_satkit, satkit_data_dir

from skyledger.astro.constants import DAY_S
from skyledger.astro.propagator import Propagator
from skyledger.astro.time import tt_from_iso
from skyledger.model.orbit import DRAG
from skyledger.model.settings.forces import ForceSettings
from skyledger.simulation.population import draw_states
from skyledger.simulation.scenario import Scenario

EPOCH = "2023-09-05T06:00:00Z"
OBJECTS, PEER_OBJECTS = 512, 16
TARGET_RATIO = 15

satkit = offline_satkit()
weather = satkit_data_dir() / "SW-All.csv"
LIKE_THE_PEER = Propagator(ForceSettings(space_weather_file=weather, gravity_degree=16))
BY_DEFAULT = Propagator(ForceSettings(space_weather_file=weather))


def ours(states, transition=False, propagator=LIKE_THE_PEER):
    tt_s = tt_from_iso(EPOCH)
    return propagator.propagate(tt_s, states, tt_s + DAY_S, transition).states[:, :3]


def theirs(states, tolerance, transition=False):
    settings = satkit.propsettings(
        gravity_degree=16,
        abs_error=tolerance,
        rel_error=tolerance,
        tide_model=satkit.tidemodel.none,
        use_relativistic_correction=False,
        enable_interp=False,
    )
    results = [
        satkit.propagate(
            state[:6] * 1000,
            satkit.time.from_rfc3339(EPOCH),
            duration_secs=DAY_S,
            output_phi=transition,
            propsettings=settings,
            satproperties=satkit.satproperties(cdaoverm=state[6], craoverm=state[7]),
        )
        for state in states
    ]
    return np.array([result.pos for result in results]) / 1000


def cpu_ms_each(run, states, *options):
    spent_s = []
    for _ in range(3):
        start_s = time.process_time()
        run(states, *options)
        spent_s.append(time.process_time() - start_s)
    return 1000 * min(spent_s) / len(states)


def main():
    states = draw_states(Scenario(low=OBJECTS), np.random.default_rng(0))
    airless = states[:PEER_OBJECTS].copy()
    airless[:, DRAG] = 0.0
    exact_km = theirs(airless, 1e-13)

    def error_m(positions_km):
        return 1000 * np.median(np.linalg.norm(positions_km - exact_km, axis=1))

    our_error_m = error_m(ours(airless))
    for tolerance in 10.0 ** -np.arange(6, 13):
        # With the matrix, its error control also watches the matrix, and takes other steps.
        their_error_m = error_m(theirs(airless, tolerance, True))
        if their_error_m <= 2 * our_error_m:
            break
    our_ms = cpu_ms_each(ours, states, True)
    their_ms = cpu_ms_each(theirs, states[:PEER_OBJECTS], tolerance, True)

    print("CPU time for one object and one day, with the transition matrix; median error")
    print(f"  satkit, tolerance {tolerance:.0e}  {their_ms:8.3f} ms  {their_error_m:6.2f} m")
    print(f"  skyledger, {OBJECTS} a call    {our_ms:8.3f} ms  {our_error_m:6.2f} m")
    print(f"  skyledger, one a call    {cpu_ms_each(ours, states[:1], True):8.3f} ms")
    print(f"  the same, state only     {cpu_ms_each(ours, states):8.3f} ms, {OBJECTS} a call")
    default_ms = cpu_ms_each(ours, states, True, BY_DEFAULT)
    print(
        f"  with the default gravity {default_ms:8.3f} ms, {default_ms / our_ms:.1f} times 16 × 16"
    )
    for regime in ("geostationary", "transfer"):
        high = draw_states(Scenario(**{regime: OBJECTS}), np.random.default_rng(0))
        print(f"  skyledger, {regime:<13} {cpu_ms_each(ours, high, True):8.3f} ms")
    print(f"{their_ms / our_ms:.0f} times as fast as satkit (target: {TARGET_RATIO})")


if __name__ == "__main__":
    main()
