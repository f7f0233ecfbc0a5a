"""Surveys with known answers.

Internal: only the names in ``skyledger.__all__`` are public.
"""
