"""Track hypotheses, as in track-oriented MHT: the sequences of tracklets that one object may have
made, each with its evidence."""

from collections.abc import Sequence

from msgspec import Struct
from msgspec.structs import replace

from skyledger.estimation.filter import update
from skyledger.estimation.filter.multiple_model import Filter, Posteriors
from skyledger.model.attributable import Attributable
from skyledger.model.catalogue import Step
from skyledger.model.orbit import Estimate


class Track(Struct, frozen=True, eq=False):
    """An object's estimate after a tracklet, and after those of the `parent` track before that."""

    object_id: str
    tracklet: Attributable
    pairs: tuple[int, ...]
    """Those of the object with each of the track's tracklets, from the first to this one."""
    posteriors: Posteriors
    row: int
    log_ratio: float
    """The evidence for the last tracklet, against an object of which nothing is known."""
    parent: "Track | None" = None
    unknown: bool = False
    """Whether it is the track of an unknown neighbour of the object, and not of the object."""

    def of_neighbour(self) -> "Track":
        """The track that this tracklet begins if an unknown neighbour of the object made it."""
        return replace(self, unknown=True)

    def steps(self) -> tuple[Step, ...]:
        """The filter's updates, from the first tracklet to this one."""
        steps, link = [self.posteriors.step(self.row, self.object_id)], self.parent
        while link:
            steps.append(link.posteriors.step(link.row, link.object_id))
            link = link.parent
        return tuple(reversed(steps))

    def estimate(self) -> Estimate:
        whose = update.NEIGHBOUR if self.unknown and not self.parent else update.OWN
        return self.posteriors.estimate(self.row, whose)


def extend(orbit_filter: Filter, tried: Sequence[tuple[Track, Track]]) -> list[Track]:
    """Each first track with the one tracklet of the second, all in one call of the filter.

    The result's row n is row n of that call.
    """
    if not tried:
        return []
    starts = {parent: parent.estimate() for parent in dict.fromkeys(first for first, _ in tried)}
    posteriors = orbit_filter.step(
        [starts[parent] for parent, _ in tried], [single.tracklet for _, single in tried]
    )
    log_ratios = posteriors.statistics[:, update.LOG_RATIO].tolist()
    return [
        Track(
            parent.object_id,
            single.tracklet,
            parent.pairs + single.pairs,
            posteriors,
            row,
            log_ratios[row],
            parent,
            parent.unknown,
        )
        for row, (parent, single) in enumerate(tried)
    ]
