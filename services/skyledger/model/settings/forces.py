"""Settings: forces."""

from skyledger.model.settings.group import Group


class ForceSettings(Group):
    """The ``[forces]`` table."""
