"""The stages, and the loops that run them.

Internal: only the names in ``skyledger.__all__`` are public.
"""
