name: patch

sky: {nside: 2048, lmax: 1500}

data:
  maps:
    f143:
      file: planck143_r1_patch_n2048.fits.gz # its header gives the unit, the frame and the ordering
      beam: {file: Bl_T_R3.01_fullsky_143x143.fits}
      noise: {white_uk_arcmin: 51}

filters:
  - {kind: dipole} # the Galaxy's glow falls across the patch, and would leak into the first bands

windows:
  north:
    disc: {lon_deg: 0, lat_deg: 90, radius_deg: 83} # b > 7°
    min_hits: 1 # and only where the map has data
    apodise_deg: 1.5
  cleaned:
    times: [north]
    holes: {file: bright.csv, radius_arcmin: 30, taper_arcmin: 45}

binnings:
  dl60: {start: 120, width: 60, stop: 1380}

covariance: {kind: analytic}
monte_carlo: {signal: 16, noise: 32}
