"""The web console, its JSON API, and the report that a run writes.

Internal: only the names in ``skyledger.__all__`` are public.
"""
