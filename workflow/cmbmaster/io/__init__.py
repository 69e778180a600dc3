"""Readers of users' files, and the Zarr stores."""
