"""Data that come as time-ordered samples, measured or mock."""
