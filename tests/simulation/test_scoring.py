import numpy as np

from skyledger.model.orbit import Orbit
from skyledger.simulation.scoring import Score, score
from skyledger.simulation.survey import Truth


def orbit(object_id, x_km, tt_s=0.0):
    state = np.array([x_km, 0, 0, 0, 0, 0.0])
    return Orbit(object_id=object_id, tt_s=tt_s, state_gcrf=state, covariance_gcrf=np.eye(6))


def test_every_kind_of_mistake_is_counted():
    # Each true object's tracklets, by the name that the run gave them.
    given = {
        "1": ["1"] * 4 + ["2", None, "twin", "twin"],
        "2": ["2"] * 4,
        "3": ["new"] * 4 + ["again"] * 2,
        "4": ["mixed", "mixed", None, None],
        "5": ["mixed"],
        None: ["mixed", None],
    }
    truth = Truth(0.0, {"1", "2"}, {}, set(), None, final_states=dict.fromkeys("123", np.zeros(8)))
    assigned = {}
    for origin, names in given.items():
        for k, name in enumerate(names):
            truth.origins[f"{origin}-{k}"], assigned[f"{origin}-{k}"] = origin, name
    orbits = [orbit("1", 1.0), orbit("new", 5.0), orbit("again", 99.0), orbit("2", 99.0, tt_s=60.0)]
    assert score(truth, assigned, orbits) == Score(
        correct=8,
        wrong=1,
        missed=3,
        findable=2,
        found=1,
        false_objects=1,
        duplicates=2,
        orbits=2,
        inside_gate=1,
        median_error_km=3.0,
    )
