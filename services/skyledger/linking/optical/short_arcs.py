"""The second opinion on hypotheses that span too short an arc for a linear gate to be trusted."""

from dataclasses import dataclass

import numpy as np

from skyledger.astro.constants import LIGHT_KM_S
from skyledger.astro.elements import cartesian_from_equinoctial, equinoctial_from_cartesian
from skyledger.astro.kepler import angular_momentum_km2_s, oblateness, semi_major_axis_km
from skyledger.linking.optical.admissible import TT_S, Bounds, range_to_radius_km
from skyledger.linking.optical.evidence import Evidence, Observation, Sweep
from skyledger.linking.optical.initial_value import model_errors_rad
from skyledger.linking.optical.pruning import Domain, OutOfMaps, Pruner
from skyledger.linking.optical.variations import confidence_sheet, fit_track
from skyledger.model import attributable as column
from skyledger.model.arrays import Floats

_SHEET_COST = 15  # in maps
_REMEMBERED = 256


@dataclass(frozen=True)
class _Remainder:
    """What earlier evidence has left of a confidence sheet."""

    pruner: Pruner
    domains: list[Domain]


class ShortArcs:
    """Prunes hypotheses, each named by the serial numbers of its tracklets.

    A hypothesis that grows out of another inherits the sub-domains that survived.
    """

    def __init__(self, bounds: Bounds) -> None:
        self._bounds = bounds
        self._remainders: dict[frozenset[int], _Remainder] = {}

    def test(
        self,
        own: dict[int, Floats],
        tt_s: float,
        elements: Floats,
        serial: int,
        region: Floats,
        budget: int,
    ) -> tuple[bool, Floats | None, int]:
        """Try a tracklet against the hypothesis whose regions are `own`.

        Returns whether it may belong, the elements at `tt_s` that meet it best if they were found,
        and the maps spent. What can't be settled within the budget may belong.
        """
        name, spent = frozenset(own), 0
        try:
            if name not in self._remainders:
                spent = _SHEET_COST
                track = [_evidence(member, tt_s, elements) for member in own.values()]
                state, _ = fit_track(track, tt_s, cartesian_from_equinoctial(elements[:6]))
                sheet = confidence_sheet(track, tt_s, state)
                self._remember(name, _Remainder(Pruner(sheet, self._bounds), [Domain()]))
        except np.linalg.LinAlgError:
            return True, None, spent
        pruner, domains = self._remainders[name].pruner, self._remainders[name].domains
        before = pruner.maps_used
        evidence = _evidence(region, tt_s, elements)
        try:
            survivors = list(pruner.survivors(domains, evidence, before + budget - spent))
        except (OutOfMaps, np.linalg.LinAlgError):
            return True, None, spent + pruner.maps_used - before
        spent += pruner.maps_used - before
        if not survivors:
            return False, None, spent
        self._remember(name | {serial}, _Remainder(pruner, [s.domain for s in survivors]))
        best = equinoctial_from_cartesian(min(survivors, key=lambda s: s.target).state)
        return True, best if np.isfinite(best).all() else None, spent

    def _remember(self, name: frozenset[int], remainder: _Remainder) -> None:
        self._remainders[name] = remainder
        if len(self._remainders) > _REMEMBERED:
            del self._remainders[next(iter(self._remainders))]


def _evidence(region: Floats, tt_s: float, elements: Floats) -> Evidence:
    """A tracklet, with sigmas that allow for all that two-body motion from `tt_s` leaves out."""
    elapsed_s, axis_km = region[TT_S] - tt_s, semi_major_axis_km(elements[0])
    range_km = range_to_radius_km(region, axis_km)
    precession_rad = 3.0 * oblateness(angular_momentum_km2_s(elements)) * elements[0] * elapsed_s
    model_rad = np.hypot(model_errors_rad(elements, elapsed_s)[1], precession_rad)
    model_rad *= axis_km / range_km
    seen = (
        float(region[TT_S] - range_km / LIGHT_KM_S),
        region[column.AT_SITE : column.AT_SITE + 6],
        region[column.AT_DIRECTION : column.AT_DIRECTION + 3],
        float(np.hypot(region[column.AT_SIGMA_ANGLE], model_rad)),
    )
    rate_sigma = float(np.hypot(region[column.AT_SIGMA_ANGLE_RATE], model_rad * elements[0]))
    if np.isinf(rate_sigma):
        return Observation(*seen)
    return Sweep(*seen, region[column.AT_DIRECTION_RATE : column.AT_DIRECTION_RATE + 3], rate_sigma)
