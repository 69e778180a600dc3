"""Likelihoods of a theory spectrum given bandpowers."""
