"""Plans a run as jobs, and connects the library to stores and to Snakemake."""
