"""The quadratic estimator (Tegmark 1997), with the processing of the maps in its weights.

A map is d = R Y a + n, where a is the sky's alm, Y the beam and the synthesis, and R the processing. With C the
covariance of d, the statistic is the spectrum of the *weighted alm* Yᵀ Rᵀ C⁻¹ d, up to a multipole `top`. Its mean is
linear in the sky's spectrum. The kernel is that of the weights as they are stored, so whatever is assumed or
approximated in them costs variance and no bias.

`model`
    What is assumed of a map.
`compression`
    The combinations of its pixels that are weighted: fewer than the pixels, where those are many.
`frame`, `modes`
    The combinations of alm that a patch can see. With the patch turned to the pole, each has one order m.
`weights`
    Solves for the weights, and applies them.
`matrices`, `moments`
    Matrices between alm, held in those modes, and the statistic's kernel and its mean noise, which follow.
`sizes`, `forecast`
    What it would cost, and what errors it would reach, without doing it.
"""
