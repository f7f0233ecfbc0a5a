"""The command line.

Internal: only the names in ``skyledger.__all__`` are public.
"""
