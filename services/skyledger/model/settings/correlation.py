"""Settings: correlation."""

from skyledger.model.settings.group import Group


class CorrelationSettings(Group):
    """The ``[correlation]`` table."""
