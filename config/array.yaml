# A thousand detectors in the Atacama: 1e9 samples under a turbulent atmosphere, on a field of 12° radius.
name: array
seed: 1

sky:
  nside: 128
  lmax: 256
  fields: TQU

data:
  simulate:
    scan:
      kind: ground
      field: {ra_deg: 85, dec_deg: -45, radius_deg: 12, days: 6, elevations_deg: [50, 55], boresight_deg: [0, 45, 90]}
      sample_rate_hz: 10
      segment_samples: 20000

focal_plane: {file: array_focal_plane.csv} # its noise stands for a season's: a hundred times the data

atmosphere: {rms_uk: 2000, height_m: 1000, wind_m_s: 10}

filters:
  - {kind: pair_difference}
  - {kind: common_mode, order: 1, fields: T}
  - {kind: azimuth_template, width_deg: 2, per_direction: true}
  - {kind: polynomial, order: 2}

windows:
  tapered: {disc: &field {lon_deg: 85, lat_deg: -45, radius_deg: 14}, apodise_deg: 6}
  pure: {disc: *field, apodise_deg: 6, purify_b: true}
  optimal: {disc: *field, estimator: optimal, optimal_lmax: 144, purify_b: true} # pure above that

binnings:
  dl35: {start: 40, width: 35, stop: 250}

covariance: {kind: hybrid} # the realisations alone would be too few for a likelihood of 36 bands
monte_carlo: {signal: 32, noise: 64, signal_noise: 128, fiducial: theory}
