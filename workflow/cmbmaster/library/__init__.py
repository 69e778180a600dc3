"""The public functions and classes, which need no Snakemake: maps to bandpowers, and a finished run in new bins.

They turn a user's arrays into what `analysis` takes, and hold them to what the workflow asks of its files.
"""
