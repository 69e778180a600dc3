"""From samples to maps: filters, binning and generalised least squares."""
