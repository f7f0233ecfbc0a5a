"""Attributables, initial orbits, least squares and the filter.

Internal: only the names in ``skyledger.__all__`` are public.
"""
