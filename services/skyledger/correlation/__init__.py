"""Which catalogued object made a tracklet.

Internal: only the names in ``skyledger.__all__`` are public.
"""
