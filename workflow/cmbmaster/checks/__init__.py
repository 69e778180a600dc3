"""The checks of a result: of its realisations, and of the data against the model."""
