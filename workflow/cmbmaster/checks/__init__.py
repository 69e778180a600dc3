"""The checks of the data, the model and the realisations. `catalogue` lists them all."""
