"""Data that come as time-ordered samples, measured or mock. A stream is one detector's samples in one segment.

`source.py` is the way in. In the order of a run: `scans` opens the samples, `shares` cuts them among jobs, `pointing`
reduces their pointing, and `timeline` reads that back. `detectors` and `processing` describe each stream, and
`noise`, `coverage`, `samples`, `siblings` and `realisations` make the stores of the stages from them.
"""
