"""Errors whose message is meant for the user."""


class SkyledgerError(Exception):
    """Something that the user can mend; the message says how."""


class InputError(SkyledgerError, ValueError):
    """A file, record or setting that cannot be used."""
