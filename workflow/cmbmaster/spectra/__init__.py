"""From maps to unbiased bandpowers: MASTER (Hivon et al. 2002, "the paper") on arrays.

The mean pseudo-spectrum of a filtered, windowed map is M F B² C + N (the paper's eq. 15). The modules follow its terms.

Pseudo-spectra
    `windows` has the weights on the sky, and `cleaning` tidies users' maps and masks. `windowed_field` joins a map to
    its windows, with pure B modes from `purification`. `pseudo` crosses two such fields. `batched` is a fast path.
M, the coupling of multipoles by the window
    `coupling`, and its limit for small patches, `flat_sky`.
F, what filters and map-making do to the sky
    `transfer` solves for F. `response` adds what F cannot describe, with `ranges` for power that moves far in ell.
    `averages` carries the Monte Carlo errors of them all.
N, the noise
    `splits` avoids it by crossing splits of a map, and `measured_noise` models it from their differences.
C, the estimate
    `bins` and `estimator` solve for it. `combinations` says which spectra are reported, `bandpowers` holds them, and
    `display` arranges them for figures. `nulls` tests differences of maps.
The fiducial sky, for which errors are computed
    `fiducial` fits it to the estimate, and `frequencies` does so for maps at several frequencies.

Words
-----
window
    Weights on the sky. The weights of a band on the multipoles of the true sky are always its *bandpower window*.
field
    On an axis and in `nfields`, one of T, E and B. A `WindowedField` is a whole map with its windows.
pair, spectrum
    The axes for the two maps that are crossed, and for TT to BB in the order that `components` gives.
bin, band
    A bin is a run of multipoles. A band is one bin of one reported spectrum.
Dl
    ell (ell + 1) C_ell / 2π. Both are in µK².
"""
