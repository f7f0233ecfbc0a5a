"""What linking and founding keep in the store."""

from msgspec import Struct

from skyledger.model.arrays import Floats
from skyledger.model.orbit import Estimate
from skyledger.store.tables import Index, Table


class StoredHypothesis(Struct, frozen=True, array_like=True, eq=False):
    """A row of `Hypotheses`."""

    tracklet_ids: tuple[str, ...]
    tt_s: float
    elements: Floats
    covariance: Floats
    chi_squared: float
    log_volume: float
    score: float
    proposed: bool


class TreeHead(Struct, frozen=True, kw_only=True):
    """Every step of linking reads and rewrites this, so that a sector's steps commit in turn."""

    token: str = ""
    """Names the state of the tree, so that a worker knows whether its copy is the present one."""
    next_number: int = 0
    pending: dict[str, tuple[str, ...]] = {}
    """The tracklets of each proposal that promotion has yet to answer."""


class Proposal(Struct, frozen=True, kw_only=True, eq=False):
    """A hypothesis put up for promotion."""

    tracklet_ids: tuple[str, ...]
    tt_s: float
    elements: Floats
    score: float
    probability: float


class FoundingHead(Struct, frozen=True, kw_only=True):
    """Every founding reads and rewrites this, so that two workers cannot found one object twice."""

    reviewed_tt_s: float
    """The observation clock when founded objects were last searched for duplicates and parents."""
    unreviewed: bool = False
    """Whether any was founded since."""


class Fragment(Struct, frozen=True, array_like=True):
    log_odds: float
    """That the object left the break-up, against its being unrelated."""
    speed_m_s: float


class Fragmentation(Struct, frozen=True, kw_only=True, eq=False):
    """A recent break-up, to which new objects may yet be traced."""

    origin: Estimate
    """The parent's orbit at the time of the break-up."""
    fragments: dict[str, Fragment]


HEAD = "head"

SECTOR_COUNT = 5
"""Each sector of linking has a table of hypotheses, and a head in `TREE`."""
HYPOTHESES = [
    Table(f"hypotheses{sector or ''}", StoredHypothesis) for sector in range(SECTOR_COUNT)
]
TREE_HEADS = [f"{HEAD}{sector or ''}" for sector in range(SECTOR_COUNT)]
TREE = Table("tree", TreeHead)
PROPOSAL = Table("proposals", Proposal)
FOUNDING = Table("founding", FoundingHead)
FRAGMENTATION = Table("fragmentations", Fragmentation)
"""By parent."""
NEWCOMERS = Index("newcomers")
"""Objects founded lately, by the time of their first tracklet."""
