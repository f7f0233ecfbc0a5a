"""Settings: optical."""

from skyledger.model.settings.group import Group


class OpticalSettings(Group):
    """The ``[optical]`` table."""
