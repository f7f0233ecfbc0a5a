"""Track hypotheses, as in track-oriented MHT: the sequences of tracklets that one object may have
made, each with its evidence."""

import math
from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from skyledger.estimation.filter import update
from skyledger.estimation.filter.multiple_model import Filter, Known, Posteriors
from skyledger.estimation.gaussians import chi_squared_gate
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Entry, Step

_SURPRISING_PROBABILITY = 1e-3
_BESIDE_RAD = 0.02  # along the track, within which an object would be seen beside another


class Track(Struct, frozen=True, eq=False):
    """An object's estimate after a tracklet, and after those of the `parent` track before that."""

    object_id: str
    tracklet: Attributable
    parent: "Track | None"
    posteriors: Posteriors
    row: int
    statistics: list[float]
    """Columns as in `estimation.filter.update`."""
    unknown: bool = False
    """Whether it is the track of an unknown neighbour of the object, and not of the object."""

    @property
    def log_ratio(self) -> float:
        """The evidence for the last tracklet, against an object of which nothing is known."""
        return self.statistics[update.LOG_RATIO]

    @property
    def repaired(self) -> bool:
        """Whether the predicted covariance had to be made positive definite."""
        return self.statistics[update.REPAIRS] > 0

    def chain(self) -> list["Track"]:
        """From the first tracklet to this one."""
        links = [self]
        while parent := links[-1].parent:
            links.append(parent)
        return links[::-1]

    def of_neighbour(self) -> "Track":
        """The track that this tracklet begins if an unknown neighbour of the object made it."""
        return replace(self, unknown=True)

    def step(self) -> Step:
        return self.posteriors.step(self.row, self.object_id)

    def needs_burn(self) -> bool:
        return bool(self.posteriors.burn_probability[self.row] > 0.5)

    def is_surprise(self) -> bool:
        """Whether the last tracklet needs a manoeuvre, or barely fits."""
        return self.needs_burn() or self.refusal(_SURPRISING_PROBABILITY) is not None

    def refusal(self, miss_probability: float) -> str | None:
        """The gate that the last tracklet fails, if any (Harris, 2024, eq. 3)."""
        if not math.isfinite(self.log_ratio):
            return "no solution"
        limit = chi_squared_gate(int(self.statistics[update.FREEDOM]), miss_probability)
        return "chi-squared" if self.statistics[update.DISTANCE_SQUARED] > limit else None

    def chance_beside(self) -> float:
        """That the object is close by if a neighbour made the tracklet. A vague one need not be."""
        return 1.0 / (1.0 + self.statistics[update.LONGITUDE_VARIANCE] / _BESIDE_RAD**2)

    def _known(self) -> Known:
        whose = update.NEIGHBOUR if self.unknown and not self.parent else update.OWN
        return self.posteriors.estimate(self.row, whose)


def extend(
    orbit_filter: Filter, pairs: Sequence[tuple[Entry | Track, Attributable]]
) -> list[Track]:
    """Each entry or track with one more tracklet, all in one call of the filter."""
    if not pairs:
        return []
    known = [b._known() if isinstance(b, Track) else b.at(one.tt_s) for b, one in pairs]
    posteriors = orbit_filter.step(known, [tracklet for _, tracklet in pairs])
    tracks = []
    for row, ((base, one), figures) in enumerate(
        zip(pairs, posteriors.statistics.tolist(), strict=True)
    ):
        parent = base if isinstance(base, Track) else None
        unknown = bool(parent and parent.unknown)
        tracks.append(Track(base.object_id, one, parent, posteriors, row, figures, unknown))
    return tracks
