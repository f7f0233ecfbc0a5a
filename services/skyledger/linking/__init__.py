"""Which leftover tracklets make a new object.

Internal: only the names in ``skyledger.__all__`` are public.
"""
