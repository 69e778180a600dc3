"""The observation matrix R: filter and bin as one linear operator from the sky's pixels to the map's.

R is (Pᵀ W P)⁻¹ Pᵀ W Z P, where Z stands for the filters. Each of those subtracts some templates in time, with
amplitudes that are linear in the samples. So what a detector adds to the *sums* Pᵀ W Z P is a diagonal, less the
product of a sparse factor on the left with the amplitudes of each pixel's samples on the right.

Start at `build`.

operator      the finished matrix, applied to skies
costs         its size and cost, for planning
build         from an array's segments to the sums
paths         the ways that the sky takes through an array's steps
forms         the filters along one way, as templates and amplitudes
projections   a detector's pointing against those templates
common_modes  what the filters that join detectors subtract
tiles         the sums in memory
kernels       the compiled loops
"""
