# A small mock flight that runs in well under a minute. The comments lead from it to your own data.
# `cmbmaster check config.yaml` says how the inputs are understood and what the run will cost.
# Relative paths start from the working directory, or else from this file's folder.
name: example # outputs go to results/example/
seed: 1

sky:
  nside: 64 # for maps, their own nside
  lmax: 128 # at most 3*nside - 1
  fields: T # or TQU
  spectrum: # the theory that the simulations start from
    camb: {H0: 67.4, ombh2: 0.0224, omch2: 0.12, ns: 0.965}
    # or, in place of camb:
    # file: totCls.dat
    # quantity: Dl
    # units: uK2

data: # exactly one of simulate, tod and maps
  simulate:
    scan: {kind: raster, sample_rate_hz: 4, segment_samples: 8000, row_spacing_arcmin: 10}

  # Your time-ordered data: HDF5, Zarr, FITS tables, .npz or TOAST. Name their detectors below.
  # tod: {file: "flight/day_*.h5"}

  # Your HEALPix maps. Remove the sections detectors and filters, which are for time-ordered data.
  # maps:
  #   W: {file: map.fits, units: mK, beam: {fwhm_arcmin: 13}, noise: {white_uk_arcmin: 200}}

detectors:
  A:
    beam: {fwhm_arcmin: 60} # or {file: beam.txt}
    noise: {net_uk_sqrt_s: 50, knee_hz: 0.02} # or {estimate: true}, to measure it from your data

filters: # applied in order to the data and to every simulation
  - {kind: highpass, cutoff_hz: 0.02}

windows: # each gets its own bandpowers
  cosine: {ellipse: {lon_deg: 85, lat_deg: -45, a_deg: 20, b_deg: 12}, apodisation: cosine}
  # mine: {file: mask.fits, apodise_deg: 1}

binnings: # changing these later simulates nothing again
  dl25: {start: 20, width: 25}
  # mine: {edges: [20, 45, 80, 129]}

monte_carlo: # few, to be quick: take 100 or more of the first two and 300 or more of the third for real work
  signal: 32 # for the transfer function
  noise: 32 # for the mean noise
  signal_noise: 64 # for the covariance
