"""Time, frames, forces, propagators and measurement models.

Internal: only the names in ``skyledger.__all__`` are public.
"""
