"""The steps of an *array*: a focal plane whose detectors are filtered together, a segment at a time.

To `observe`, lone detectors are an array none of whose steps joins them.

channels      a segment's detectors, and the *channels* that their samples become
steps         the filters in order, and the *route* of one detector or pair through them
common_mode   the step that removes what the detectors have in common
pairs         the step that takes the sums and differences of orthogonal detectors
demodulation  the step that separates T, Q and U behind a half-wave plate
"""
