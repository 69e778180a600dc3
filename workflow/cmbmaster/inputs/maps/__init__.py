"""Data that come as maps, whole or in splits, on HEALPix or CAR.

`source.py` is the way in. `files` reads one of the user's maps, and `data`, `noise` and `realisations` make the stores
of the stages. `own_simulations` finds and reads the user's own realisations. `headers`, `splits`, `simulation_lists`
and `pure_skies` refuse or doubt files that do not belong together.
"""
