"""Data that come as maps."""
