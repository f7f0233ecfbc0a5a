"""Estimating each sensor's biases and noise from its residuals.

Internal: only the names in ``skyledger.__all__`` are public.
"""
