"""The Redis store and its atomic commit.

Internal: only the names in ``skyledger.__all__`` are public.
"""
