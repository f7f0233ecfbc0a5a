"""What the catalogue concludes: associations and events."""

from typing import Any, Literal

from msgspec import Struct

Outcome = Literal["correlated", "ambiguous", "linked", "uncorrelated", "amended", "rejected"]
EventKind = Literal[
    "new_object",
    "merged",
    "retired",
    "manoeuvre",
    "breakup",
    "lost",
    "reacquired",
    "decayed",
    "sensor_bias",
    "claim_disputed",
    "amendment",
    "withdrawn",
    "input_warning",
    "thrust_started",
    "thrust_ended",
    "storm",
]

_LINKABLE_PROBABILITY = 0.1


class Candidate(Struct, frozen=True, kw_only=True, gc=False):
    """How one object that passed the pre-filter fared against a tracklet."""

    object_id: str
    distance_squared: float | None = None
    """Mahalanobis; None if the object could not be predicted."""
    degrees_of_freedom: int = 0
    log_likelihood_ratio: float | None = None
    """Against the hypothesis of an unknown object."""
    probability: float = 0.0
    """Marginal, over the joint assignments of all the tracklets that compete."""
    rejected_at: str | None = None
    """The gate that refused it, or None if it stayed in."""
    offset_rad: tuple[float, float] | None = None
    """The predicted direction less the measured one, along the two axes of the attributable."""
    offset_covariance_rad2: tuple[float, float, float] | None = None
    """Its covariance: first axis, cross term, second axis."""


class OpenWeights(Struct, frozen=True, kw_only=True, gc=False):
    """What an open decision rested on, so that one candidate can be weighed again without the rest.

    Each is the log of a weight, on the scale of the likelihood ratios.
    """

    by_object: dict[str, tuple[float, float]]
    """For each candidate still in: its own weight, and that of an unknown neighbour of it."""
    unlisted: float
    """Of the candidates that were dropped, and of their neighbours."""


class Revision(Struct, frozen=True, kw_only=True, gc=False):
    """An earlier decision about a tracklet."""

    revision: int
    object_id: str | None
    probability: float
    outcome: Outcome
    reason: str


class Association(Struct, frozen=True, kw_only=True, gc=False):
    """The latest decision about a tracklet."""

    tracklet_id: str
    sensor_id: str
    tt_s: float
    object_id: str | None
    probability: float
    """That the decision is right: that `object_id` made it or, if None, that no known one did."""
    outcome: Outcome
    revision: int = 1
    reason: str = ""
    claimed_object_id: str | None = None
    candidates: tuple[Candidate, ...] = ()
    earlier: tuple[Revision, ...] = ()
    weights: OpenWeights | None = None
    identity_probability: float = 1.0
    """The factor in `probability` for the chance that the object is the one that we call it."""
    dispute_id: str | None = None
    """The ``claim_disputed`` event that stands against the sensor's claim."""
    in_train: bool = False
    """Whether it is ambiguous among unlisted satellites. Waiting seldom clears that."""

    @property
    def contenders(self) -> list[Candidate]:
        """The candidates that no gate refused."""
        return [candidate for candidate in self.candidates if candidate.rejected_at is None]

    @property
    def firm(self) -> bool:
        """Whether the tracklet counts in full towards the orbit of `object_id`."""
        return self.outcome in ("correlated", "linked", "amended")

    @property
    def linkable(self) -> bool:
        """Whether an unknown object may well have made it, so that linking should try it."""
        if self.outcome != "ambiguous" or self.in_train:
            return self.outcome in ("ambiguous", "uncorrelated")
        # Among several listed rivals it is more likely one of theirs, and would found a duplicate.
        rivals = sum(c.probability for c in self.candidates if c.object_id != self.object_id)
        unknown = 1.0 - sum(candidate.probability for candidate in self.candidates)
        return unknown > max(_LINKABLE_PROBABILITY, rivals)

    @property
    def pending(self) -> bool:
        """Whether it only stands in for a decision: association failed, or is to be done again."""
        return self.outcome == "rejected" and self.probability == 0

    @property
    def unsettled(self) -> bool:
        """Whether later tracklets of its candidates may yet overturn it."""
        if self.outcome == "uncorrelated":
            return any(candidate.probability >= 1e-3 for candidate in self.candidates)
        return self.outcome == "ambiguous"


class Event(Struct, frozen=True, kw_only=True, gc=False):
    """Something that an analyst should know."""

    event_id: str
    """The same whenever the same event is sent again."""
    kind: EventKind
    tt_s: float
    object_id: str | None
    message: str
    sensor_id: str | None = None
    details: dict[str, Any] = {}
    """Numbers, strings and lists of strings. Keys carry their units."""
