"""Readers and writers of files.

Internal: only the names in ``skyledger.__all__`` are public.
"""
