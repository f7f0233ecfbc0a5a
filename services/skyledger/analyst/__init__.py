"""What the commands, the console and the notebook API ask of a catalogue, and do to it.

Internal: only the names in ``skyledger.__all__`` are public.
"""
