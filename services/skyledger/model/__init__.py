"""The records that every layer shares.

Internal: only the names in ``skyledger.__all__`` are public.
"""
