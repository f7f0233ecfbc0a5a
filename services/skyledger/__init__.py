"""A streaming catalogue of objects in Earth orbit."""

__version__ = "0.1.0"
