"""MASTER (Hivon et al. 2002, ApJ 567, 2): CMB data to unbiased bandpowers."""
