"""One module for each rule, under the rule's name. docs/stages.md says what such a module holds.

They are imported while Snakemake plans, so Numba, matplotlib and the readers of FITS files come in only when used.
"""
