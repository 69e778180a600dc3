"""The library without Snakemake: a map to bandpowers, and a finished run in new bins."""
