"""From samples to maps: filters, binning and generalised least squares.

A detector records d = P m + n, where m is the sky, n the noise and P the *pointing matrix*, which reads one pixel for
each sample. With filters F and weights W, the binned map is (Pᵀ W P)⁻¹ Pᵀ W F d. We call Pᵀ W F d the *sums*, and
Pᵀ W P the *weight matrices*.

A *stream* is the samples of one detector in one unbroken *segment* of time. A *batch* of realisations is processed side
by side, each in a column that we call a *lane*. So samples (`tod`, in µK) are (samples, lanes), and maps are
(npix, ncomp, batch), where ncomp is 1 for T or 3 for T, Q and U. npix counts the observed pixels only.

Start at `observe`, which takes streams through their filters to a map-maker.

What is observed
    streams          the settings of one stream
    readouts         the unfiltered samples: the user's, or simulated
    skies            simulated skies, as the detectors read them
    noise_draws      simulated noise and systematics
Filters on samples
    filters          what each filter does
    chains           a stream's filters, prepared for its pointing
    arrays           the filters that join detectors, and the route of each detector through all filters
    templates        least-squares fits; `sample_templates` has them compiled
    splines          a quick form of filters that alter only low frequencies
Map-makers
    binned           filter and bin
    gls              generalised least squares, with `gls_terms` and `spill` to hold its streams
    matrix           filter and bin as one matrix, for skies that touch no sample
    weight_matrices  inverting each pixel's weights
    kernels          the compiled loops for P and Pᵀ; `vectors` has them for 16 lanes at once
Noise
    siblings         the maps of many realisations from one draw
    sign_flips       realisations from the data themselves
    noise_estimate   a detector's noise spectrum from its data, with `noise_bands` and `drift`
Filters on maps
    map_filters      monopole, dipole, stripes and templates, and their bias on spectra
    plane_filter     Fourier filters on a CAR rectangle
"""
