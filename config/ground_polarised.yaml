# A small polarimeter in the Atacama: two detector pairs with atmospheric noise, on a field of 15° radius.
name: ground_polarised
seed: 1

sky:
  nside: 128
  lmax: 256
  fields: TQU # the theory is Planck 2018, so the B modes are those of lensing

data:
  simulate:
    scan:
      kind: balloon # azimuth sweeps, from the ground too
      site_lat_deg: -23
      ra_deg: 85
      dec_deg: 10
      elevations_deg: [38]
      reach_deg: 20
      sample_rate_hz: 4
      segment_samples: 10000
      parts: {night: {speed_deg_s: 1, segments: 100}}

detectors:
  A0: &detector
    beam: {fwhm_arcmin: 60}
    noise: {net_uk_sqrt_s: 0.5, knee_hz: 0.02} # each stands for a large array over years
    angle_deg: 0
  A90: {<<: *detector, angle_deg: 90}
  B45: {<<: *detector, angle_deg: 45}
  B135: {<<: *detector, angle_deg: 135}

correlated_noise:
  atmosphere:
    noise: {net_uk_sqrt_s: 1, knee_hz: 0.2, slope: 2.5}

filters:
  - {kind: polynomial, order: 1}
  - {kind: azimuth_template, width_deg: 2}

windows:
  tapered: {disc: &field {lon_deg: 85, lat_deg: 10, radius_deg: 15}, apodise_deg: 6}
  pure: {disc: *field, apodise_deg: 6, purify_b: true}
  optimal: {disc: *field, estimator: optimal}

binnings:
  dl35: {start: 20, width: 35, stop: 230}

monte_carlo: {signal: 64, noise: 64, signal_noise: 256, fiducial: theory}

fits:
  r: {window: pure, bands: [{spectra: [BB]}], cosmology: [r, A_lens]}
