"""Many records as parallel arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from skyledger.model.arrays import Bools, Ints


@dataclass(frozen=True)
class Columns:
    """A base for frozen dataclasses whose fields all run over the same records."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, which: Ints | Bools | slice) -> Self:
        if isinstance(which, slice):
            return type(self)(**{name: column[which] for name, column in vars(self).items()})
        # `take` copies whole rows several times as fast as indexing by a mask does.
        rows = np.arange(len(self))[which]
        return type(self)(**{name: column.take(rows, 0) for name, column in vars(self).items()})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The records of one part or more, in order."""
        columns = {name: [getattr(part, name) for part in parts] for name in vars(parts[0])}
        return cls(**{name: np.concatenate(column) for name, column in columns.items()})
