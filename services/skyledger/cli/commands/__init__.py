"""One module for each group of commands; each defines a Typer ``app``.

Internal: only the names in ``skyledger.__all__`` are public.
"""
