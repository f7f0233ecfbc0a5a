"""Orbits: as others give them, as we carry them, and as we publish them."""

from typing import Literal

from msgspec import Struct

from skyledger.model.arrays import Floats

STATE_SIZE = 8
"""S in docstrings: six equinoctial elements, or position and velocity, then force parameters."""
MOTION, LONGITUDE = 0, 5
"""Where equinoctial elements hold the mean motion and the mean longitude."""
DRAG, RADIATION = 6, 7
"""Where a state holds C_D·A/m and C_R·A/m, both in m²/kg."""
THRUST, THRUSTING_SIZE = 8, 11
"""The state of an object that thrusts goes on with the three numbers of `Orbit.thrust_m_s2`."""


class ElementSet(Struct, frozen=True, kw_only=True, gc=False, cache_hash=True):
    """SGP4 mean elements, in the units of an OMM."""

    object_id: str
    tt_s: float
    mean_motion_rev_day: float
    eccentricity: float
    inclination_deg: float
    node_deg: float
    perigee_argument_deg: float
    mean_anomaly_deg: float
    bstar: float = 0.0
    mean_motion_dot: float = 0.0
    """As an element set prints it: half the derivative, in rev/day²."""
    mean_motion_ddot: float = 0.0
    name: str | None = None
    designator: str | None = None


class Estimate(Struct, frozen=True, kw_only=True, eq=False, gc=False):
    """A Gaussian in osculating equinoctial elements, which stays honest far along the track."""

    tt_s: float
    elements: Floats
    """Shape (S,): n (rad/s), h, k, p, q, λ (rad) in GCRF, then drag and radiation coefficients."""
    covariance: Floats
    """Shape (S, S)."""
    noise_level: float = 1.0
    """The factor on the noise of gravity and small forces that its tracklets have called for."""
    surface_level: float = 1.0
    """Likewise for the noise of its drag and radiation pressure."""
    thrust_level: float = 1.0
    """Likewise for the unevenness of its thrust."""
    thrust: Floats | None = None
    """Three rows, as in `Orbit.thrust_m_s2`: each a mean, then its covariances with the filter's
    full state. None if the object coasts."""
    thrust_probability: float = 0.0
    """That the thrust is on."""
    thrusting: bool = False
    """Whether it is sure and strong enough to report."""
    habits: Floats | None = None
    """Its record of manoeuvres, as in `estimation.filter.habits`."""
    fleet: str | None = None
    air: Floats | None = None
    """One row like those of `thrust`, for the density's correction at the epoch."""
    lead: tuple[float, float] | None = None
    """How far drag has put a low object ahead of a drag-free orbit, in rad, and its rate."""
    plan: str | None = None
    """The key of the operator's ephemeris that it follows, if any: see `filter.plans`."""


class Orbit(Struct, frozen=True, kw_only=True, eq=False, gc=False):
    """A Cartesian state with its covariance: read from a catalogue, or published."""

    object_id: str
    tt_s: float
    state_gcrf: Floats
    """Shape (6,), km and km/s."""
    covariance_gcrf: Floats | None = None
    """Shape (6, 6). Every published orbit has one."""
    drag_m2_kg: float | None = None
    radiation_m2_kg: float | None = None
    name: str | None = None
    designator: str | None = None
    revision: int = 0
    change: Literal["new", "updated"] = "new"
    fit_rms: float | None = None
    """Root mean square of the recent innovations, in sigmas: near 1 when all is well."""
    tracklet_count: int = 0
    tracklet_ids: tuple[str, ...] = ()
    """The tracklets behind this revision."""
    thrusting: bool = False
    """Whether a spell of thrust is under way."""
    thrust_m_s2: Floats | None = None
    """Shape (3,): the mean acceleration along the velocity, then the amplitudes of that along the
    orbit's normal, times the cosine and the sine of the true longitude. None if it coasts."""
