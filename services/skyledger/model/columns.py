"""Many records as parallel arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from skyledger.model.arrays import Bools, Ints


@dataclass(frozen=True)
class Columns:
    """A base for frozen dataclasses whose fields all run over the same records."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def __getitem__(self, which: Ints | Bools | slice) -> Self:
        if isinstance(which, slice):
            return type(self)(*[column[which] for column in self._columns()])
        # `take` copies whole rows several times as fast as indexing by a mask does.
        rows = np.arange(len(self))[which] if which.dtype == np.bool_ else which
        return type(self)(*[column.take(rows, 0) for column in self._columns()])

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The records of one part or more, in order."""
        return cls(*map(np.concatenate, zip(*[part._columns() for part in parts], strict=True)))

    def _columns(self) -> list[Any]:
        """The fields alone, without any cached property."""
        return [getattr(self, name) for name in self.__dataclass_fields__]
