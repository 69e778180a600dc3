"""Theory spectra, beams, the pixel window and sky realisations."""
