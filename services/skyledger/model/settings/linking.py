"""Settings: linking."""

from skyledger.model.settings.group import Group


class LinkingSettings(Group):
    """The ``[linking]`` table."""
