"""A streaming catalogue of objects in Earth orbit. `Catalogue` runs one inside Python."""

from typing import TYPE_CHECKING

from skyledger.model.errors import InputError, SkyledgerError

__version__ = "0.1.0"
__all__ = ["Catalogue", "Decision", "Event", "InputError", "Orbit", "Rejection", "SkyledgerError"]

if TYPE_CHECKING:
    from skyledger.analyst.notebook import Catalogue, Decision, Event, Orbit, Rejection
else:

    def __getattr__(name: str) -> object:
        # The engine takes a second to import, and every command passes through here.
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        from skyledger.analyst import notebook

        return getattr(notebook, name)

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
