"""The modes of the multiple-model filter, and their prior probabilities."""

import math
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from skyledger.astro.constants import DAY_S
from skyledger.compiled import kernel
from skyledger.estimation.filter import mode_priors as column
from skyledger.estimation.filter.mode_priors import AS_PREDICTED, ON_STATION, STOPPED, UNPOWERED
from skyledger.model.arrays import Bools, Floats
from skyledger.model.catalogue import Behaviour
from skyledger.model.settings.correlation import CorrelationSettings

Burning = Literal["maybe", "no", "yes"]
"""What to assume of a manoeuvre since the previous tracklet. "yes" means a burn."""


class Mode(NamedTuple):
    """The numbers are the columns that `mode_priors` names; sizes are sigmas."""

    behaviour: Behaviour
    noise: float = 1.0
    surface: float = 1.0
    station: float = 0.0
    neighbourhood: float = 0.0
    regime: float = 0.0
    light: float = 0.0
    """The variance of a radiation coefficient that was wrong all along, in (m²/kg)²."""
    burn: float = 0.0
    """In each axis, over the largest burn."""
    along_burn: float = 0.0
    normal_burn: float = 0.0
    along_step_m_s2: float = 0.0
    normal_step_m_s2: float = 0.0
    carried: float = 1.0
    sensor: float = 1.0
    start: int = AS_PREDICTED
    weight: float = 1.0
    """For a manoeuvre, its share of `burns_per_day`; else its share among the modes of its kind."""
    cover: float = 0.0
    low_weight: float = 0.0
    """A manoeuvre's share in low orbit, where most are made along the track to change height."""


MODES = (
    Mode("quiet", weight=0.38),
    Mode("quiet", noise=0.12, weight=0.12),
    Mode("quiet", surface=0.12, weight=0.12),
    Mode("quiet", noise=0.12, surface=0.12, weight=0.13),
    Mode("rough", noise=8, surface=8, weight=0.07),
    Mode("rough", noise=8, weight=0.08),
    Mode("rough", surface=8, weight=0.08),
    Mode("quiet", noise=0, station=1, start=ON_STATION, weight=0.75),
    Mode("rough", noise=0, station=8, start=ON_STATION, weight=0.25),
    Mode("quiet", start=UNPOWERED, weight=0.85),
    Mode("rough", noise=8, surface=8, start=UNPOWERED, weight=0.15),
    Mode("burn", start=STOPPED),
    Mode("rough", carried=4, noise=200, surface=200, weight=0.015),  # a storm, or a poor set
    Mode("rough", light=0.4**2, weight=0.4),
    Mode("rough", light=6.0**2, weight=0.6),  # a sheet of insulation
    Mode("bad_pass", sensor=8, weight=0.003),
    Mode("burn", burn=0.3, weight=0.25, low_weight=0.06),
    Mode("burn", burn=0.012, normal_burn=0.35, weight=0.1, low_weight=0.01),
    Mode("burn", burn=0.06, weight=0.2, low_weight=0.02),
    Mode("burn", burn=0.012, weight=0.1, low_weight=0.01),
    Mode("burn", burn=0.05, along_burn=1.5, weight=0.03, low_weight=0.01),  # a relocation
    Mode("burn", burn=0.002, along_burn=0.25, weight=0.1, low_weight=0.1),
    Mode("burn", burn=0.0005, along_burn=0.05, weight=0.15, low_weight=0.35),
    Mode("burn", burn=0.0001, along_burn=0.01, weight=0.2, low_weight=0.2),
    # Electric thrusters give from a kilometre of height in a few days to 15 km in one.
    Mode("burn", along_step_m_s2=7e-5, weight=0.005, low_weight=0.2),
    Mode("burn", along_step_m_s2=1.2e-5, weight=0.01, low_weight=0.2),
    Mode("burn", along_step_m_s2=2e-6, weight=0.01, low_weight=0.04),
    Mode("burn", burn=0.012, normal_step_m_s2=3e-6, weight=0.03),  # 50 m/s a year, north and south
    Mode("rough", noise=8, regime=1),  # an old element set that no longer holds
    Mode("quiet", neighbourhood=1, weight=0.6),
    Mode("quiet", neighbourhood=25, weight=0.3),
    Mode("quiet", neighbourhood=25, along_burn=4.0, weight=0.1),  # a train that has begun to climb
    Mode("quiet", noise=0, station=1, neighbourhood=1, start=ON_STATION),
)
_TABLE = np.array([mode[1:-1] for mode in MODES], dtype=np.float64)
MODE_COUNT = len(MODES)
_WEIGHTS, _STARTS = _TABLE[:, column.WEIGHT].copy(), _TABLE[:, column.START].copy()

BURNS = _TABLE[:, column.IMPULSE] * (_TABLE[:, column.NORMAL_STEP] == 0) > 0
STEPS: Bools = _TABLE[:, column.ALONG_STEP : column.PARTS].sum(axis=1) > 0
JUMPS = BURNS | STEPS
"""The manoeuvres whose rates each object's habits hold."""
JUMP_SHARES = np.array([(mode.weight, mode.low_weight) for mode in MODES])[JUMPS].T
"""Shape (2, J): for other orbits, and for low ones."""
_JUMP_OF = np.cumsum(JUMPS) - 1
MANOEUVRES = JUMPS | (_STARTS == STOPPED)
NEIGHBOURS = _TABLE[:, column.NEIGHBOURHOOD] > 0
_KEPT = _STARTS == ON_STATION
_FIRST_KEPT = _KEPT.argmax()
_OUTDATED = _TABLE[:, column.REGIME] > 0
_LIGHT = _TABLE[:, column.LIGHT] > 0
_BAD_PASS = _TABLE[:, column.SENSOR_FACTOR] > 1
_COASTING = ~(MANOEUVRES | _KEPT | NEIGHBOURS | _OUTDATED | _LIGHT)
_WILD = _COASTING & (_TABLE[:, column.NOISE] > 100)
WILD = _WILD | _LIGHT
"""The modes that allow a great surprise without a manoeuvre."""
OFF_PLAN = MANOEUVRES | _WILD
"""The modes that contradict an operator's ephemeris, and end its use."""
_UNCHANGED = _COASTING & (_STARTS == AS_PREDICTED) & ~_WILD & ~_BAD_PASS
_ALLOWED = {"maybe": np.ones_like(JUMPS), "no": ~JUMPS, "yes": BURNS | NEIGHBOURS | _BAD_PASS}

_LOG_NOISE = np.log(np.where(_COASTING, _TABLE[:, [column.NOISE, column.SURFACE]].T, 1.0))
_ALIKE = np.equal.outer(_STARTS, _STARTS) * np.outer(_WEIGHTS, _COASTING)
_EXCESS_LOG_NOISE = _LOG_NOISE - _LOG_NOISE @ _ALIKE  # over the prior mean for the same start
_LEAST_LEVELS, _MOST_LEVELS = np.array([0.002, 0.3, 0.3]), np.array([300.0, 300.0, 30.0])
_LEVEL_GAIN, _LARGEST_LOG_RISE = 2.5, 1.5

_SIMULTANEOUS_S = 60.0  # no manoeuvre fits into a shorter gap
_EXPOSED_DAYS = 0.03, 30.0  # a manoeuvre just before the last pass may not have shown in it
_THRUST_STOPS_PER_DAY = 0.2
_GATE_SIGMAS = 3.37  # the 99% gate on a position
_GATE_MISS = 0.015  # the chance with which one kind of manoeuvre may take an object out of it

# For thrust along the track and across it: the random walk of its mean in a day, as a fraction of
# that mean, and how long a burst lasts. Set by likelihood on simulated fleets.
_THRUST_DRIFT, _BURST_S = np.array([0.4, 0.1]), np.array([1000.0, 3000.0])
_LEAST_BURST_M_S = 0.02
_POWERED_SHARE = np.select([_STARTS == AS_PREDICTED, _STARTS == STOPPED], [1.0, 0.5])  # of a gap
_UNEVENNESS = np.where(_COASTING, np.minimum(_TABLE[:, column.SURFACE], 8.0), 1.0)

_SILENT = (_STARTS == AS_PREDICTED) & ~_UNCHANGED & ~STEPS
_UNEVEN = (_UNEVENNESS > 1) & (_TABLE[:, column.NOISE] == 1)  # thrust is rough, and nothing else

# From pairs of public catalogues 20 days to 5 years apart: the share of old element sets that need
# the roughest mode, and the mean time until an object is no longer near its set at all.
_OLD_SET_S, _OLD_SET_TAIL, _SET_LIFETIME_S = 60 * DAY_S, 0.15, 3650 * DAY_S


class Circumstances(NamedTuple):
    """What the modes' prior probabilities depend on, for each of N predictions."""

    elapsed_s: Floats
    noise_levels: Floats
    """Shape (N, 3): the three of `Estimate`; NaN for an element set."""
    outdated: Floats
    """`chance_outdated` for an element set; 0 for an estimate."""
    kept: Floats
    """The chance that the object was kept on the station of its element set."""
    light: Floats
    """The chance that it is far lighter than its radiation coefficient says."""
    powered: Floats
    """The chance that its thrust was on at the start."""
    thrust_m_s2: Floats
    """Shape (N, 2): the root mean square of that thrust, along the track and across it."""
    rates: Floats
    """Shape (N, J): how often in a day it makes each of `JUMPS`."""
    learnt_rates: Floats
    """The part of those that its record shows."""


def mode_tables(
    settings: CorrelationSettings, given: Circumstances, burning: Burning | list[Burning]
) -> Floats:
    """Each prediction's modes, shape (N, M, COLUMNS), with the sizes squared and in km and s.

    `burning` is for all of them, or for each.
    """
    tables = np.empty((len(given.kept), *_TABLE.shape))
    chances = np.zeros(tables.shape[:2])
    _write_tables(given, settings.largest_burn_m_s / 1000, tables, chances)
    if burning != "maybe":
        assumed = [burning] if isinstance(burning, str) else burning
        tables[:, :, column.WEIGHT] *= [_ALLOWED[one] for one in assumed]
    rows, likely = (chances > _GATE_MISS).nonzero()
    if rows.size:
        tables[rows, likely, column.COVER] = _covering_share(chances[rows, likely])
    tables[:, _FIRST_KEPT, column.COVER] = given.kept
    return tables


@kernel
def _write_tables(given: Circumstances, burn_km_s: float, tables: Floats, chances: Floats) -> None:
    """All but the covers, for which `chances` gets that of each surprise that is foreseen."""
    for row in range(len(tables)):
        span_s, from_set = abs(given.elapsed_s[row]), math.isnan(given.noise_levels[row, 0])
        days = min(max(span_s / DAY_S, _EXPOSED_DAYS[0]), _EXPOSED_DAYS[1])
        days *= from_set or span_s > _SIMULTANEOUS_S
        powered, kept, set_age_s = given.powered[row], given.kept[row], span_s * from_set
        stopping = -powered * math.expm1(-_THRUST_STOPS_PER_DAY * days)
        outdated, total = given.outdated[row], 0.0
        for jump in range(given.rates.shape[1]):
            total += given.rates[row, jump] * days
        for m in range(MODE_COUNT):
            mode, weight = tables[row, m], _WEIGHTS[m]
            expected = given.rates[row, _JUMP_OF[m]] * days if JUMPS[m] else 0.0
            _write_sizes(m, burn_km_s, max(expected, 1.0), mode)
            _add_thrust_noise(m, given, row, mode)
            if JUMPS[m]:
                weight = expected
                chances[row, m] = -math.expm1(-given.learnt_rates[row, _JUMP_OF[m]] * days)
            elif _WILD[m]:
                weight += _OLD_SET_TAIL * set_age_s**2 / (set_age_s**2 + _OLD_SET_S**2)
                if given.noise_levels[row, 0] < 1.0:  # A calm past is no shelter from a storm.
                    mode[column.NOISE] /= given.noise_levels[row, 0]
            elif _UNCHANGED[m] and powered > 0.0:
                weight *= powered - stopping
                chances[row, m] = weight * _UNEVEN[m]
            elif _STARTS[m] == UNPOWERED:
                weight *= (1.0 - powered) * (powered > 0.0)
            elif _STARTS[m] == STOPPED:
                weight = chances[row, m] = stopping
            elif _LIGHT[m]:
                weight *= given.light[row]
            weight *= kept if _KEPT[m] else 1.0 - kept if _COASTING[m] or NEIGHBOURS[m] else 1.0
            # The wild mode is as likely after a manoeuvre as without one, and would hide it.
            weight /= 1.0 if NEIGHBOURS[m] or _WILD[m] else 1.0 + total
            weight *= outdated if _OUTDATED[m] else 1.0 if NEIGHBOURS[m] else 1.0 - outdated
            mode[column.WEIGHT] = weight


@kernel
def _write_sizes(m: int, burn_km_s: float, repeats: float, mode: Floats) -> None:
    """The mode's row of the table, with the variances of so many manoeuvres for their sizes."""
    for k in range(column.COLUMNS):
        mode[k] = _TABLE[m, k]
    for k in range(column.IMPULSE, column.PARTS):
        mode[k] = repeats * (mode[k] * (burn_km_s if k < column.ALONG_STEP else 1.0)) ** 2


@kernel
def _add_thrust_noise(m: int, given: Circumstances, row: int, mode: Floats) -> None:
    """Allow for thrust that is uneven, whether it was on or the mode starts it.

    Its mean makes a random walk. It also comes in bursts, and by Campbell's theorem their shot
    noise has the variance of the total Δv times that of one burst.
    """
    level, span_s = given.noise_levels[row, 2], abs(given.elapsed_s[row])
    exposure_s = _UNEVENNESS[m] * min(span_s, _EXPOSED_DAYS[1] * DAY_S)
    exposure_s *= 1.0 if math.isnan(level) else level
    for axis in range(2):
        step, impulse = column.ALONG_STEP + axis, column.ALONG_IMPULSE + axis
        steady_m_s2 = given.thrust_m_s2[row, axis] * _POWERED_SHARE[m]
        mean_m_s2 = steady_m_s2 + 0.5 * math.sqrt(mode[step])
        burst_m_s = _LEAST_BURST_M_S + _BURST_S[axis] * mean_m_s2
        mode[impulse] += exposure_s * mean_m_s2 * burst_m_s / 1000**2
        mode[step] += exposure_s / DAY_S * (_THRUST_DRIFT[axis] * steady_m_s2) ** 2


def _covering_share(chance: Floats) -> Floats:
    """The share of an event's variance with which the 99% gate holds, given its chance."""
    sigmas = -ndtri(0.5 * _GATE_MISS / chance)
    share: Floats = (sigmas / _GATE_SIGMAS) ** 2
    return share


def chance_outdated(set_age_s: float) -> float:
    """That an object has left the orbit of its element set, and perhaps another has its place."""
    return (
        -math.expm1((_OLD_SET_S - set_age_s) / _SET_LIFETIME_S) if set_age_s > _OLD_SET_S else 0.0
    )


@kernel
def write_next_noise_levels(
    levels: Floats, probabilities: Floats, powered: float, following: Floats
) -> None:
    """An object that keeps needing the rough modes gets more process noise, and a calm one less.

    While its thrust is on, that is taken for the cause of any roughness.
    """
    for k in range(3):
        surprise = 0.0
        for m in range(MODE_COUNT):
            surprise += probabilities[m] * _EXCESS_LOG_NOISE[min(k, 1), m]
        surprise *= _LEVEL_GAIN * (powered if k == 2 else 1.0 - powered if surprise > 0 else 1.0)
        level = levels[k] * math.exp(min(surprise, _LARGEST_LOG_RISE))
        following[k] = min(max(level, _LEAST_LEVELS[k]), _MOST_LEVELS[k])


@kernel
def next_powered(powered: float, probabilities: Floats, least: float) -> float:
    """The chance that thrust is on after an update, by the modes with over `least` probability.

    Burns and outliers say nothing of it.
    """
    on = total = 0.0
    for m in range(MODE_COUNT):
        if probabilities[m] > least:
            total += probabilities[m]
            if STEPS[m] or (_UNCHANGED[m] and powered > 0.0):
                on += probabilities[m]
            elif _SILENT[m]:
                on += probabilities[m] * powered
    return on / total if total else 0.0
