"""What the catalogue remembers of each object and each sensor."""

import math
from typing import Literal

from msgspec import Struct, field
from msgspec.structs import replace

from skyledger.model.arrays import Floats
from skyledger.model.orbit import MOTION, ElementSet, Estimate

Behaviour = Literal["quiet", "rough", "burn", "bad_pass"]
"""The kind of filter mode that best explains a tracklet."""


def chance_unseen(passes: int) -> float:
    """That an object is missed at so many passes in which a close neighbour of it is seen.

    Its probability of detection P is unknown, with a Beta(2, 2) prior, and this is the mean of
    (1 - P)ⁿ. It falls only as 1/n², since the object may simply be too faint.
    """
    return 6.0 / ((passes + 2) * (passes + 3))


class Visit(Struct, frozen=True, array_like=True, gc=False):
    """One tracklet of an object. The object can make no other at that sensor at the same time."""

    tracklet_id: str
    sensor_id: str
    tt_s: float
    start_tt_s: float
    end_tt_s: float
    misfit: float = 0.0
    """The squared distance of its `Step`, for each degree of freedom."""
    burn_probability: float = 0.0


class Step(Struct, frozen=True, kw_only=True, eq=False, gc=False):
    """The filter's update of one object with one tracklet."""

    object_id: str
    tracklet_id: str
    estimate: Estimate
    """Just after the update."""
    behaviour: Behaviour
    burn_probability: float
    distance_squared: float
    degrees_of_freedom: int
    innovation: Floats
    """Shape (4,): the mean of measured less predicted before the update, NaN if not measured."""
    innovation_sigma: Floats
    """Shape (4,): what the orbit and the sensor together led us to expect of it."""


class Entry(Struct, frozen=True, kw_only=True, eq=False, gc=False):
    """An object as correlation sees it. Every worker keeps all of these in memory."""

    object_id: str
    revision: int = 0
    estimate: Estimate | None = None
    """From the tracklets that are surely its own; None while there is only `element_set`."""
    tentative: Estimate | None = None
    """The same with the ambiguous tracklets since, each by its weight. This is what we publish."""
    element_set: ElementSet | None = None
    earlier_sets: tuple[ElementSet, ...] = ()
    """Others of its history, for tracklets that are nearer to them in time."""
    element_set_scale: Floats | None = None
    """Shape (6,): the scatter of its element sets' history, over that of its regime."""
    name: str | None = None
    designator: str | None = None
    founded: bool = False
    """Whether we found it, rather than read it from a catalogue."""
    lost: bool = False
    unswapped_probability: float = field(default=1.0, name="identity_probability")
    """Below 1 if the estimate rests on tracklets that another listed object may have made."""
    impostor_odds: float = 0.0
    """That an unknown object made them while this one went unseen, as at `impostor_count`."""
    impostor_count: int = 0
    tracklet_count: int = 0
    visits: tuple[Visit, ...] = field(default=(), name="looks")
    """The latest few."""

    @property
    def tt_s(self) -> float:
        """The epoch of what is known of it."""
        source = self.estimate or self.element_set
        assert source is not None
        return source.tt_s

    @property
    def present_impostor_odds(self) -> float:
        """Each further tracklet is one more pass at which the real object was missed, if so."""
        return self.impostor_odds * chance_unseen(max(self.tracklet_count - self.impostor_count, 0))

    @property
    def identity_probability(self) -> float:
        """That the object which we follow is the one of this name."""
        return self.unswapped_probability / (1.0 + self.present_impostor_odds)

    def at(self, tt_s: float) -> "Entry":
        """The entry with the element set that is nearest to a time."""
        if self.estimate or not self.earlier_sets or self.element_set is None:
            return self
        nearest = min(self.element_set, *self.earlier_sets, key=lambda s: abs(s.tt_s - tt_s))
        return replace(self, element_set=nearest)


def revolutions_a_day(known: Entry | Estimate) -> float:
    source = known.estimate or known.element_set if isinstance(known, Entry) else known
    if isinstance(source, Estimate):
        return source.elements.item(MOTION) * (86400.0 / math.tau)
    return source.mean_motion_rev_day if source else 0.0


class History(Struct, frozen=True, kw_only=True, eq=False, gc=False):
    """What is needed to fit an object again: where the filter began, and its tracklets since."""

    anchor: Estimate | None = None
    """None if it began from the entry's element set."""
    visits: tuple[Visit, ...] = field(default=(), name="looks")
    """The tracklets that are surely its own, in order of time. Each has a `Step`."""
    shared: dict[str, float] = {}
    """Tracklets that may be its own, with the probability."""
    forgotten_count: int = 0
    """Tracklets that have expired into the anchor."""
    folded_ids: tuple[str, ...] = ()
    """The latest of those that were folded into it for a new start, and whose decisions stand."""
    reported_burn_tt_s: float | None = None
    """The epoch of the last tracklet that went into a manoeuvre's event."""
    thrust_since_tt_s: float | None = None
    """When the spell of thrust that has been reported, and has not yet ended, began."""


class Update(Struct, frozen=True, kw_only=True, eq=False, gc=False):
    """Tracklets whose decisions changed for an object, which is to be brought in line with them."""

    object_id: str
    tracklet_ids: tuple[str, ...]
    base_revision: int = -1
    steps: tuple[Step, ...] = ()
    """Updates already computed from that revision, which promotion may adopt if it still stands."""
    identity_probability: float = 1.0
    """A factor on `Entry.unswapped_probability`, if ambiguous tracklets had to count in full."""
    impostor_odds: float = 0.0
    """To add to the entry's, for the same reason."""


class Departure(Struct, frozen=True, kw_only=True, gc=False):
    """How an object left the catalogue."""

    successor_id: str | None
    """What it was merged into; None if it was retired."""
    revision: int
    tt_s: float


class Calibration(Struct, frozen=True, kw_only=True, eq=False, gc=False):
    """What well-known objects have shown of a sensor."""

    sensor_id: str
    bias: Floats
    """Shape (5,): what the sensor adds to the clock (s) and to each observable (rad, km, km/s)."""
    bias_sigma: Floats
    noise_scale: Floats
    """Shape (4,): true noise over stated noise."""
    pass_sigma: Floats
    """Shape (4,): sigma of the error that the points of one pass share."""
    tracklet_count: int = 0
