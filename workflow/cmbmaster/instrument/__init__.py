"""Scans, noise and systematics."""
