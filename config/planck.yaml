# One channel of Planck's size, as in section 3.7 of Hivon et al. (2002): 5.7e9 samples. It is for a cluster.
name: planck
seed: 1

sky: {nside: 2048, lmax: 3000, frame: ecliptic}

data:
  simulate:
    scan: {kind: satellite} # a year at 180 Hz

detectors:
  HFI:
    beam: {fwhm_arcmin: 5}
    noise: {net_uk_sqrt_s: 75, knee_hz: 0.03}

filters:
  - {kind: highpass, cutoff_hz: 0.05}

windows:
  observed: {min_hits: 1}

binnings:
  dl50: {start: 25, width: 50, stop: 2900}

covariance: {kind: hybrid} # the realisations alone would be too few for a likelihood of 57 bands

monte_carlo:
  signal: 50
  noise: 100
  signal_noise: 150
  per_job: 4
  store_maps: false # each would take 200 MB
