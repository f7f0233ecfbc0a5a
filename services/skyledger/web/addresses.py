"""Where things are in the console."""

from urllib.parse import quote


def address(kind: str, name: str) -> str:
    """The path of a thing whose name may hold any character."""
    return f"/{kind}/{quote(name, safe='')}"
