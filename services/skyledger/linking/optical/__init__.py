"""Linking of tracklets that hold angles alone, after Pirovano et al. (2019, 2020).

Internal: only the names in ``skyledger.__all__`` are public.
"""
