# A laptop-size Boomerang: the paper's flight at a tenth of its sample rate and half its resolution.
# Every key is described in config/README.md.
name: demo
seed: 1

sky:
  nside: 256
  lmax: 512
  spectrum:
    camb: {H0: 82, ombh2: 0.03, omch2: 0.172, ns: 0.975}

data:
  simulate:
    scan: {kind: balloon, sample_rate_hz: 6, segment_samples: 50000}

detectors:
  B150A:
    beam: {fwhm_arcmin: 20}
    noise: {net_uk_sqrt_s: 130, knee_hz: 0.1, slope: 1}

filters:
  - {kind: highpass, shape: sharp, cutoff_hz: 0.1, segments: 1dps-*}
  - {kind: highpass, shape: sharp, cutoff_hz: 0.2, segments: 2dps-*}

windows:
  cosine: {ellipse: {lon_deg: 85, lat_deg: -45, a_deg: 20, b_deg: 12}, apodisation: cosine}
  tophat: {ellipse: {lon_deg: 85, lat_deg: -45, a_deg: 20, b_deg: 12}, apodisation: tophat}

binnings:
  dl50: {start: 25, width: 50}

monte_carlo: {signal: 128, noise: 128, signal_noise: 512, per_job: 128}
