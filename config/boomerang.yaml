# The study of Hivon et al. (2002), section 4, on a model of Boomerang's 1998 flight.
name: boomerang
seed: 1

sky:
  nside: 512
  lmax: 1300
  frame: equatorial
  spectrum:
    camb: {H0: 82, ombh2: 0.03, omch2: 0.172, ns: 0.975}

data:
  simulate:
    scan: {kind: balloon} # 5e7 samples at 60 Hz: 50 segments at 1°/s and 50 at 2°/s

detectors:
  B150A:
    beam: {fwhm_arcmin: 10}
    noise:
      net_uk_sqrt_s: 130
      knee_hz: 0.1
      lines:
        - {frequency_hz: 0.008333, width_hz: 0.0004, amplitude: 100, harmonics: 8} # the scan
        - &microphonic {frequency_hz: 8, width_hz: 0.05, amplitude: 10}
      segments:
        2dps-*:
          net_uk_sqrt_s: 130
          knee_hz: 0.1
          lines:
            - {frequency_hz: 0.016667, width_hz: 0.0008, amplitude: 50, harmonics: 8}
            - *microphonic

filters:
  - {kind: highpass, shape: sharp, cutoff_hz: 0.1, segments: 1dps-*}
  - {kind: highpass, shape: sharp, cutoff_hz: 0.2, segments: 2dps-*}

windows:
  tophat: {ellipse: &ellipse {lon_deg: 85, lat_deg: -45, a_deg: 20, b_deg: 12}, apodisation: tophat}
  cosine: {ellipse: *ellipse, apodisation: cosine}
  gaussian: {ellipse: *ellipse, apodisation: gaussian}

binnings:
  dl50: {start: 25, width: 50}

monte_carlo:
  signal: 250
  noise: 450
  signal_noise: 1350
  fiducial: theory
  per_job: 352
