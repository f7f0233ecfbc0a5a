"""Kafka and Avro.

Internal: only the names in ``skyledger.__all__`` are public.
"""
