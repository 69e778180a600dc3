"""The figures and the page that end a run.

`spectra`, `ensemble`, `calibration`, `instrument` and `sky_images` turn arrays into matplotlib figures, in the `style`
that they share. `unbinned_figures`, `binned_figures` and `whole_run` take those arrays from a run's stores, and `page`
turns the outcome into HTML.
"""
