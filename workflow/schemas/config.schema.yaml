# Generated from the config models by `python -m cmbmaster.config.reference`.
$schema: https://json-schema.org/draft/2020-12/schema
$defs:
  Actual:
    additionalProperties: false
    description: 'Where the mock data differ from the model that analyses them: for testing a set-up.'
    properties:
      spectrum:
        anyOf:
        - $ref: '#/$defs/Spectrum'
        - type: 'null'
        default: null
        description: The sky's spectrum. By default `sky.spectrum`.
      detectors:
        additionalProperties:
          $ref: '#/$defs/ActualDetector'
        default: {}
        description: Changes to the detectors.
        title: Detectors
        type: object
    title: Actual
    type: object
  ActualDetector:
    additionalProperties: false
    description: How a detector really behaves in the mock data. Keys left out are as in `detectors`.
    properties:
      beam:
        anyOf:
        - $ref: '#/$defs/Beam'
        - type: 'null'
        default: null
        description: The detector's beam. No smoothing by default.
      noise:
        anyOf:
        - $ref: '#/$defs/Noise'
        - type: 'null'
        default: null
        description: The detector's own noise. None by default.
      glitches:
        anyOf:
        - $ref: '#/$defs/Glitches'
        - type: 'null'
        default: null
        description: Spikes, added to every realisation that has noise.
      pickup:
        default: []
        description: Signals fixed in azimuth, added to every realisation that has noise.
        items:
          $ref: '#/$defs/Pickup'
        title: Pickup
        type: array
      hwp_signal:
        default: []
        description: Signals of the half-wave plate, added to every realisation that has noise.
        items:
          $ref: '#/$defs/PlateSignal'
        title: Hwp Signal
        type: array
      pointing_error:
        anyOf:
        - $ref: '#/$defs/PointingError'
        - type: 'null'
        default: null
        description: Errors of the pointing, applied to every realisation that has a sky.
      gain:
        default: 1.0
        description: Factor on the sky signal.
        exclusiveMinimum: 0
        title: Gain
        type: number
    title: ActualDetector
    type: object
  Atmosphere:
    additionalProperties: false
    description: A frozen layer of turbulence, blown across the beams. It is unpolarised, and new in each segment.
    properties:
      rms_uk:
        description: Rms of the layer's emission at the zenith, over all scales.
        exclusiveMinimum: 0
        title: Rms Uk
        type: number
      height_m:
        default: 1000.0
        description: Height of the layer above the telescope.
        exclusiveMinimum: 0
        title: Height M
        type: number
      wind_m_s:
        default: 10.0
        description: Speed of the wind.
        maximum: 200
        minimum: 0
        title: Wind M S
        type: number
      wind_from_deg:
        default: 270.0
        description: The azimuth that the wind blows from.
        title: Wind From Deg
        type: number
      outer_scale_m:
        default: 500.0
        description: Above this length the Kolmogorov spectrum levels off.
        exclusiveMinimum: 0
        title: Outer Scale M
        type: number
    required:
    - rms_uk
    title: Atmosphere
    type: object
  AzimuthFilter:
    additionalProperties: false
    description: Removes each segment's mean in bins of azimuth.
    properties:
      segments:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: Patterns such as `1dps-*` for the segments that the filter applies to. All by default.
        title: Segments
      fields:
        anyOf:
        - enum:
          - T
          - QU
          type: string
        - type: 'null'
        default: null
        description: 'After `pair_difference` or `demodulate`: the streams that the filter applies to. Both by default.'
        title: Fields
      kind:
        const: azimuth_template
        description: Selects this filter.
        title: Kind
        type: string
      width_deg:
        default: 1.0
        description: Width of the bins.
        minimum: 0.001
        title: Width Deg
        type: number
      per_direction:
        default: false
        description: Fit the sweeps to the left and those to the right apart.
        title: Per Direction
        type: boolean
    required:
    - kind
    title: AzimuthFilter
    type: object
  BalloonScan:
    additionalProperties: false
    description: Azimuth sweeps from a balloon or the ground. The defaults model Boomerang's 1998 flight.
    properties:
      kind:
        const: balloon
        default: balloon
        description: Selects this scan.
        title: Kind
        type: string
      sample_rate_hz:
        default: 60.0
        description: Samples per second.
        exclusiveMinimum: 0
        title: Sample Rate Hz
        type: number
      segment_samples:
        default: 500000
        description: Samples in a segment. Each segment has one elevation and is filtered on its own.
        minimum: 16
        title: Segment Samples
        type: integer
      parts:
        description: 'The parts of the flight by name, in time order; by default `1dps` and `2dps`, 50 segments each at 1

          and 2°/s. A part''s segments are named `<part>-000`, `<part>-001` and so on.'
        minProperties: 1
        patternProperties:
          ^[A-Za-z0-9_]+$:
            $ref: '#/$defs/FlightPart'
        title: Parts
        type: object
      site_lat_deg:
        default: -79.0
        description: Geographic latitude of the telescope.
        maximum: 90
        minimum: -90
        title: Site Lat Deg
        type: number
      ra_deg:
        default: 85.0
        description: Right ascension of the target, whose azimuth the centre of the sweep follows.
        maximum: 360
        minimum: -360
        title: Ra Deg
        type: number
      dec_deg:
        default: -45.0
        description: Declination of the target.
        maximum: 90
        minimum: -90
        title: Dec Deg
        type: number
      throw_deg:
        default: 60.0
        description: Width of the sweep in azimuth, peak to peak.
        exclusiveMinimum: 0
        maximum: 360
        title: Throw Deg
        type: number
      elevations_deg:
        default:
        - 41.0
        - 42.0
        - 44.0
        - 46.0
        - 48.0
        - 50.0
        - 52.0
        - 55.0
        - 35.0
        - 37.0
        description: 'Elevations of successive segments, repeated as often as needed. The sky''s rotation fills the gaps

          between them, so a flight of a day or less, or a field seen from the ground, does best with one or two,

          each listed several times in a row.'
        items:
          exclusiveMaximum: 90
          exclusiveMinimum: 0
          type: number
        minItems: 1
        title: Elevations Deg
        type: array
      reach_deg:
        default: 25.0
        description: 'A segment waits until the target will stay within this many degrees of its elevation. From the ground,

          set it a little above the radius of the field, which is then observed as it rises and as it sets.'
        exclusiveMinimum: 0
        maximum: 180
        title: Reach Deg
        type: number
    title: BalloonScan
    type: object
  Bandpass:
    additionalProperties: false
    description: A table of frequency and transmission, for the likelihoods that model foregrounds.
    properties:
      file:
        description: A text or FITS table.
        minLength: 1
        title: File
        type: string
      column:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The column of the transmission.
        title: Column
      hdu:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The FITS table to read, by name or by number; the first extension is 1.
        title: Hdu
      frequency_units:
        anyOf:
        - enum:
          - Hz
          - MHz
          - GHz
          - THz
          - 1/cm
          type: string
        - type: 'null'
        default: null
        description: Unit of the frequencies, if the file does not state it. GHz by default.
        title: Frequency Units
      response_to:
        default: intensity
        description: 'The source that the transmission was measured with: flat in intensity, or in brightness temperature.'
        enum:
        - intensity
        - rayleigh_jeans
        title: Response To
        type: string
    required:
    - file
    title: Bandpass
    type: object
  Bands:
    additionalProperties: false
    description: A choice of bands. Each key narrows it.
    properties:
      spectra:
        anyOf:
        - items:
            enum:
            - TT
            - EE
            - BB
            - TE
            - TB
            - EB
            - ET
            - BT
            - BE
            type: string
          minItems: 1
          type: array
        - type: 'null'
        default: null
        description: TE stands for ET too, and likewise TB and EB.
        title: Spectra
      maps:
        anyOf:
        - items:
            type: string
          minItems: 1
          type: array
        - type: 'null'
        default: null
        description: Every pair of these maps. By default all, or for time-ordered data `coadd`.
        title: Maps
      pairs:
        anyOf:
        - items:
            maxItems: 2
            minItems: 2
            prefixItems:
            - type: string
            - type: string
            type: array
          minItems: 1
          type: array
        - type: 'null'
        default: null
        description: These pairs of maps, in either order.
        title: Pairs
      lmin:
        anyOf:
        - minimum: 0
          type: integer
        - type: 'null'
        default: null
        description: The bins that start at or above it.
        title: Lmin
      lmax:
        anyOf:
        - minimum: 2
          type: integer
        - type: 'null'
        default: null
        description: The bins that end at or below it.
        title: Lmax
    title: Bands
    type: object
  Beam:
    additionalProperties: false
    description: 'A beam: give `fwhm_arcmin` or `file`.'
    properties:
      fwhm_arcmin:
        anyOf:
        - maximum: 3600
          minimum: 0
          type: number
        - type: 'null'
        default: null
        description: 'Width of a Gaussian beam: the geometric mean of the two axes.'
        title: Fwhm Arcmin
      ellipticity:
        default: 1.0
        description: Major over minor width. Above 1 the sky is convolved at each sample's orientation.
        maximum: 3
        minimum: 1
        title: Ellipticity
        type: number
      angle_deg:
        default: 0.0
        description: Angle of the major axis from the detector's x axis.
        title: Angle Deg
        type: number
      file:
        anyOf:
        - minLength: 1
          type: string
        - type: 'null'
        default: null
        description: A table of b_ell, a radial profile, or a HEALPix file of b_lm.
        title: File
      kind:
        anyOf:
        - enum:
          - bl
          - wl
          - profile
          - blm
          type: string
        - type: 'null'
        default: null
        description: What the file holds; `wl` is b_ell². Needed for all but b_ell, unless the file says so.
        title: Kind
      column:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The file's column to read.
        title: Column
      polarisation_columns:
        anyOf:
        - items:
            anyOf:
            - type: integer
            - type: string
          maxItems: 2
          minItems: 1
          type: array
        - type: 'null'
        default: null
        description: The columns for E and B, or one for both. By default those named so, unless `column` is set; else T's.
        title: Polarisation Columns
      hdu:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The FITS table to read, by name or by number; the first extension is 1.
        title: Hdu
      normalise:
        anyOf:
        - type: boolean
        - type: 'null'
        default: null
        description: Whether to divide by the value at ell 0. By default it is done, with a warning if that is near 1 but
          not 1.
        title: Normalise
      angle_units:
        anyOf:
        - enum:
          - arcsec
          - arcmin
          - deg
          - rad
          type: string
        - type: 'null'
        default: null
        description: Units of a profile's radius.
        title: Angle Units
    title: Beam
    type: object
  BeamModes:
    additionalProperties: false
    description: 'A table of a beam''s error modes: independent changes of 1σ each.'
    properties:
      file:
        description: A text or FITS table.
        minLength: 1
        title: File
        type: string
      kind:
        default: absolute
        description: '`absolute`: ell, b_ell, and then the modes in the units of b_ell. `relative`: ell, and then δb/b of
          each.'
        enum:
        - absolute
        - relative
        title: Kind
        type: string
      columns:
        anyOf:
        - items:
            anyOf:
            - type: integer
            - type: string
          minItems: 1
          type: array
        - type: 'null'
        default: null
        description: The columns of the modes. By default all the rest.
        title: Columns
      hdu:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The FITS table to read, by name or by number; the first extension is 1.
        title: Hdu
    required:
    - file
    title: BeamModes
    type: object
  Binning:
    additionalProperties: false
    description: 'Bins in ell: give `width`, `edges` or `file`. Bins are [lo, hi).'
    properties:
      start:
        default: 2
        description: First multipole of the first bin. With `file`, bins that start below it are left out.
        minimum: 2
        title: Start
        type: integer
      width:
        anyOf:
        - minimum: 1
          type: integer
        - type: 'null'
        default: null
        description: Width of every bin. Only whole bins are reported.
        title: Width
      stop:
        anyOf:
        - minimum: 3
          type: integer
        - type: 'null'
        default: null
        description: No bin goes beyond this edge. By default lmax + 1.
        title: Stop
      edges:
        anyOf:
        - items:
            minimum: 2
            type: integer
          minItems: 2
          type: array
        - type: 'null'
        default: null
        description: The edges of the bins.
        title: Edges
      file:
        anyOf:
        - minLength: 1
          type: string
        - type: 'null'
        default: null
        description: A table of edges, or of each bin's first and last multipole. Its bins up to lmax are used.
        title: File
      flat:
        default: Dl
        description: What is taken as constant across a bin. The output is Dl in both cases.
        enum:
        - Dl
        - Cl
        title: Flat
        type: string
    title: Binning
    type: object
  Calibration:
    additionalProperties: false
    description: A known calibration, which is undone. The map holds gain × (T, efficiency × (Q + iU) e^(2i·angle)), in COSMO.
    properties:
      gain:
        default: 1.0
        description: 'The factor on the sky''s T, Q and U: 1.01 if the map is 1% too bright.'
        title: Gain
        type: number
      polarisation_efficiency:
        default: 1.0
        description: A further factor on Q and U.
        title: Polarisation Efficiency
        type: number
      angle_deg:
        default: 0.0
        description: The angle by which the polarisation is turned, in the COSMO sense whatever the file's `convention`.
        maximum: 180
        minimum: -180
        title: Angle Deg
        type: number
    title: Calibration
    type: object
  CarGrid:
    additionalProperties: false
    description: A rectangle of CAR pixels on pixell's grid, which has a column at longitude 0.
    properties:
      resolution_arcmin:
        description: The step in longitude and in latitude. It must divide 180°.
        maximum: 1800
        minimum: 0.05
        title: Resolution Arcmin
        type: number
      lon_deg:
        default:
        - -180
        - 180
        description: From the first longitude eastwards to the second, as in `[-20, 20]` or `[340, 20]`.
        maxItems: 2
        minItems: 2
        prefixItems:
        - maximum: 360
          minimum: -360
          type: number
        - maximum: 720
          minimum: -360
          type: number
        title: Lon Deg
        type: array
      lat_deg:
        default:
        - -90
        - 90
        description: From the southern latitude to the northern.
        maxItems: 2
        minItems: 2
        prefixItems:
        - maximum: 90
          minimum: -90
          type: number
        - maximum: 90
          minimum: -90
          type: number
        title: Lat Deg
        type: array
      rings:
        default: fejer1
        description: Whether the rows would stop half a step from the poles, or on them.
        enum:
        - fejer1
        - clenshaw_curtis
        title: Rings
        type: string
    required:
    - resolution_arcmin
    title: CarGrid
    type: object
  Column:
    additionalProperties: false
    description: Where a table has one key of its detectors. A column, or a list of them, may stand for this whole section.
    properties:
      column:
        anyOf:
        - type: integer
        - type: string
        - items:
            anyOf:
            - type: integer
            - type: string
          type: array
        description: The column's name, or its number from 0. Several are added up.
        title: Column
      units:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: 'The column''s units, such as `rad`, `mHz` or `K sqrt(s)`, if the table does not state them. By default
          those in

          the key''s name.'
        title: Units
      factor:
        default: 1.0
        description: 'Multiplies the values: −1 for a slope or an angle of the other sign.'
        title: Factor
        type: number
    required:
    - column
    title: Column
    type: object
  CommonModeFilter:
    additionalProperties: false
    description: 'Removes at each sample what detectors have in common: their mean, or a polynomial over the focal plane.'
    properties:
      segments:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: Patterns such as `1dps-*` for the segments that the filter applies to. All by default.
        title: Segments
      fields:
        anyOf:
        - enum:
          - T
          - QU
          type: string
        - type: 'null'
        default: null
        description: 'After `pair_difference` or `demodulate`: the streams that the filter applies to. Both by default.'
        title: Fields
      kind:
        const: common_mode
        description: Selects this filter.
        title: Kind
        type: string
      order:
        default: 0
        description: Highest degree of the polynomial. With 0 it is the weighted mean.
        maximum: 3
        minimum: 0
        title: Order
        type: integer
      groups:
        anyOf:
        - anyOf:
          - type: string
          - items:
              type: string
            type: array
          minItems: 1
        - type: 'null'
        default: null
        description: Patterns on the detectors' names, such as `w25_*`, each of which has its own fit. By default all have
          one.
        title: Groups
    required:
    - kind
    title: CommonModeFilter
    type: object
  CorrelatedNoise:
    additionalProperties: false
    description: One noise stream that several detectors share, on top of their own.
    properties:
      noise:
        $ref: '#/$defs/NoiseSpectrum'
        description: The stream's spectrum.
      detectors:
        anyOf:
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: The detectors that see the stream. All by default.
        title: Detectors
    required:
    - noise
    title: CorrelatedNoise
    type: object
  Covariance:
    additionalProperties: false
    description: The covariance of the bandpowers. docs/covariance.md says where each kind holds.
    properties:
      kind:
        default: monte_carlo
        description: 'The scatter of the signal+noise realisations; the Gaussian formula, which runs none; or the formula
          corrected by

          100 of them.'
        enum:
        - monte_carlo
        - analytic
        - hybrid
        title: Kind
        type: string
      monte_carlo_errors:
        default: false
        description: Add the Monte Carlo errors of the transfer function and of the mean noise.
        title: Monte Carlo Errors
        type: boolean
      instrument:
        default: []
        description: Errors of the beams and the calibration. Each entry is independent of the others.
        items:
          $ref: '#/$defs/InstrumentError'
        title: Instrument
        type: array
    title: Covariance
    type: object
  Data:
    additionalProperties: false
    description: 'What is analysed: give exactly one of these keys.'
    properties:
      simulate:
        anyOf:
        - $ref: '#/$defs/Simulate'
        - type: 'null'
        default: null
        description: Mock time-ordered data.
      tod:
        anyOf:
        - $ref: '#/$defs/Tod'
        - type: 'null'
        default: null
        description: Time-ordered data in files.
      maps:
        anyOf:
        - additionalProperties:
            $ref: '#/$defs/DataMap'
          minProperties: 1
          type: object
        - type: 'null'
        default: null
        description: Maps by label. All their auto- and cross-spectra are estimated.
        title: Maps
    title: Data
    type: object
  DataMap:
    additionalProperties: false
    description: 'A HEALPix or CAR map: give `file` or `splits`.'
    properties:
      file:
        anyOf:
        - minLength: 1
          type: string
        - type: 'null'
        default: null
        description: The FITS file, at the run's nside or on its CAR grid.
        title: File
      splits:
        anyOf:
        - items:
            minLength: 1
            type: string
          type: array
        - type: 'null'
        default: null
        description: Two or more files with one sky and independent noise. Only their cross-spectra are used.
        title: Splits
      instrument:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: Like-numbered splits of one instrument's maps may share noise. By default maps with as many splits have
          one.
        title: Instrument
      hdu:
        anyOf:
        - type: integer
        - type: string
        - items:
            anyOf:
            - type: integer
            - type: string
          maxItems: 3
          minItems: 3
          type: array
        - type: 'null'
        default: null
        description: The file's table or image, by name or number, or one each for T, Q and U. The first extension is 1.
        title: Hdu
      units:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: 'Unit of the map: K, mK or uK. Needed unless the header states it.'
        title: Units
      columns:
        anyOf:
        - items:
            anyOf:
            - type: integer
            - type: string
          type: array
        - type: 'null'
        default: null
        description: The columns or planes that hold T, or T, Q and U. The first ones by default.
        title: Columns
      frame:
        anyOf:
        - enum:
          - equatorial
          - galactic
          - ecliptic
          type: string
        - type: 'null'
        default: null
        description: The map's frame, if the header does not state it or has only pixell's default axes.
        title: Frame
      convention:
        anyOf:
        - enum:
          - COSMO
          - IAU
          type: string
        - type: 'null'
        default: null
        description: Sign of U, if the header has no POLCCONV. By default COSMO, but [see CAR](../docs/car.md#the-sign-of-u).
        title: Convention
      unobserved:
        anyOf:
        - type: number
        - type: 'null'
        default: null
        description: A value, in the file's units, that marks pixels with no data. TOAST writes 0. NaN and UNSEEN always do.
        title: Unobserved
      beam:
        anyOf:
        - $ref: '#/$defs/Beam'
        - type: 'null'
        default: null
        description: A round beam. No smoothing by default.
      calibration:
        $ref: '#/$defs/Calibration'
        description: The known gain, polarisation efficiency and angle of the files. They are undone in the map and in its
          noise.
      observation_matrix:
        anyOf:
        - $ref: '#/$defs/MapMatrix'
        - type: 'null'
        default: null
        description: What the map's filtering and binning did to the sky. It acts on every simulated sky, and not on the noise.
      noise:
        anyOf:
        - $ref: '#/$defs/MapNoise'
        - type: 'null'
        default: null
        description: 'The map''s noise; none by default. That of `splits` is measured, and this gives only its shape: `hits`
          or

          `variance`.'
      simulations:
        $ref: '#/$defs/Simulations'
        description: Realisations from another pipeline.
      frequency_ghz:
        anyOf:
        - exclusiveMinimum: 0
          maximum: 100000.0
          type: number
        - type: 'null'
        default: null
        description: Maps at different frequencies have different skies. With no frequency or bandpass, all have one.
        title: Frequency Ghz
      bandpass:
        anyOf:
        - $ref: '#/$defs/Bandpass'
        - type: 'null'
        default: null
        description: The map's bandpass. Without `frequency_ghz`, maps have one sky only if they name the same one.
    title: DataMap
    type: object
  DemodulationFilter:
    additionalProperties: false
    description: Takes T from a low-pass, and Q and U from the band about four times the half-wave plate's frequency.
    properties:
      segments:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: Patterns such as `1dps-*` for the segments that the filter applies to. All by default.
        title: Segments
      fields:
        anyOf:
        - enum:
          - T
          - QU
          type: string
        - type: 'null'
        default: null
        description: 'After `pair_difference` or `demodulate`: the streams that the filter applies to. Both by default.'
        title: Fields
      kind:
        const: demodulate
        description: Selects this filter.
        title: Kind
        type: string
      cutoff_hz:
        anyOf:
        - exclusiveMinimum: 0
          type: number
        - type: 'null'
        default: null
        description: Where the low-pass is a half. By default the plate's frequency, and at most twice that.
        title: Cutoff Hz
    required:
    - kind
    title: DemodulationFilter
    type: object
  DeprojectFilter:
    additionalProperties: false
    description: Removes from the maps, over each window, the best fit of some templates. All are fitted together, and last.
    properties:
      kind:
        const: deproject
        description: Selects this filter.
        title: Kind
        type: string
      templates:
        description: Files, each by its name or with further keys. Each has one amplitude in T, and another in Q and U.
        items:
          anyOf:
          - type: string
          - $ref: '#/$defs/Template'
        minItems: 1
        title: Templates
        type: array
      maps:
        anyOf:
        - items:
            type: string
          minItems: 1
          type: array
        - type: 'null'
        default: null
        description: The maps that the filter applies to. All by default.
        title: Maps
    required:
    - kind
    - templates
    title: DeprojectFilter
    type: object
  Detector:
    additionalProperties: false
    description: One detector.
    properties:
      beam:
        anyOf:
        - $ref: '#/$defs/Beam'
        - type: 'null'
        default: null
        description: The detector's beam. No smoothing by default.
      noise:
        anyOf:
        - $ref: '#/$defs/Noise'
        - type: 'null'
        default: null
        description: The detector's own noise. None by default.
      glitches:
        anyOf:
        - $ref: '#/$defs/Glitches'
        - type: 'null'
        default: null
        description: Spikes, added to every realisation that has noise.
      pickup:
        default: []
        description: Signals fixed in azimuth, added to every realisation that has noise.
        items:
          $ref: '#/$defs/Pickup'
        title: Pickup
        type: array
      hwp_signal:
        default: []
        description: Signals of the half-wave plate, added to every realisation that has noise.
        items:
          $ref: '#/$defs/PlateSignal'
        title: Hwp Signal
        type: array
      pointing_error:
        anyOf:
        - $ref: '#/$defs/PointingError'
        - type: 'null'
        default: null
        description: Errors of the pointing, applied to every realisation that has a sky.
      weight:
        anyOf:
        - exclusiveMinimum: 0
          type: number
        - type: 'null'
        default: null
        description: 'Weight in the binned map: give it for all detectors or none. By default 1/NET².'
        title: Weight
      angle_deg:
        default: 0.0
        description: Angle of the polarisation axis from the x axis, in the sense of psi.
        title: Angle Deg
        type: number
      efficiency:
        default: 1.0
        description: Polarisation efficiency.
        maximum: 1
        minimum: 0
        title: Efficiency
        type: number
      offset_deg:
        default:
        - 0.0
        - 0.0
        description: Position in the focal plane, along and across the scan. For `data.simulate`.
        maxItems: 2
        minItems: 2
        prefixItems:
        - type: number
        - type: number
        title: Offset Deg
        type: array
    title: Detector
    type: object
  Disc:
    additionalProperties: false
    description: A round region.
    properties:
      lon_deg:
        description: Longitude of the centre.
        title: Lon Deg
        type: number
      lat_deg:
        description: Latitude of the centre.
        maximum: 90
        minimum: -90
        title: Lat Deg
        type: number
      radius_deg:
        description: Radius of the disc.
        exclusiveMinimum: 0
        maximum: 180
        title: Radius Deg
        type: number
    required:
    - lon_deg
    - lat_deg
    - radius_deg
    title: Disc
    type: object
  Ellipse:
    additionalProperties: false
    description: An elliptical region.
    properties:
      lon_deg:
        description: Longitude of the centre.
        title: Lon Deg
        type: number
      lat_deg:
        description: Latitude of the centre.
        maximum: 90
        minimum: -90
        title: Lat Deg
        type: number
      a_deg:
        description: Semi-axis that lies east-west at angle 0.
        exclusiveMinimum: 0
        maximum: 180
        title: A Deg
        type: number
      b_deg:
        description: The other semi-axis.
        exclusiveMinimum: 0
        maximum: 180
        title: B Deg
        type: number
      angle_deg:
        default: 0.0
        description: Rotation of the axes.
        title: Angle Deg
        type: number
    required:
    - lon_deg
    - lat_deg
    - a_deg
    - b_deg
    title: Ellipse
    type: object
  Fiducial:
    additionalProperties: false
    description: 'The sky of the signal+noise realisations: a smooth curve through the estimate, or `spectrum`.'
    properties:
      window:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: The window of the estimate. The first by default.
        title: Window
      width:
        anyOf:
        - minimum: 1
          type: integer
        - type: 'null'
        default: null
        description: Width of the estimate's bins. By default what the window resolves well.
        title: Width
      realisations:
        default: 32
        description: The estimate uses only this many signal and noise realisations, so that adding more does not change it.
        minimum: 2
        title: Realisations
        type: integer
      spectrum:
        anyOf:
        - $ref: '#/$defs/Spectrum'
        - type: 'null'
        default: null
        description: A spectrum to use instead.
    title: Fiducial
    type: object
  FilterMask:
    additionalProperties: false
    description: A HEALPix, CAR or CEA mask.
    properties:
      file:
        description: The FITS file.
        minLength: 1
        title: File
        type: string
      hdu:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The file's table or image, by name or number. The first extension is 1.
        title: Hdu
      column:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The file's column or plane.
        title: Column
      frame:
        anyOf:
        - enum:
          - equatorial
          - galactic
          - ecliptic
          type: string
        - type: 'null'
        default: null
        description: The file's frame, if its header does not state it or has only pixell's default axes. The run's by default.
        title: Frame
    required:
    - file
    title: FilterMask
    type: object
  FitRecipe:
    additionalProperties: false
    description: A model that is fitted to the bandpowers. [Fits](../docs/fits.md) has the parameters and their default priors.
    properties:
      window:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: The window of the bandpowers. The first by default.
        title: Window
      binning:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: Their binning. The first by default.
        title: Binning
      bands:
        anyOf:
        - items:
            $ref: '#/$defs/Bands'
          minItems: 1
          type: array
        - type: 'null'
        default: null
        description: A band is fitted if any entry asks for it. All by default.
        title: Bands
      cosmology:
        default:
        - amplitude
        description: 'The CMB''s free parameters: `amplitude`, a factor on `sky.spectrum`; `r` and `A_lens`; or CAMB''s, such
          as `H0`.'
        items:
          type: string
        title: Cosmology
        type: array
      foregrounds:
        default: []
        description: The components besides the CMB. They take each map's `bandpass`, or else its `frequency_ghz`.
        items:
          oneOf:
          - enum:
            - dust
            - synchrotron
            - sources
            - cib
            - tsz
            - ksz
            type: string
          - $ref: '#/$defs/OwnComponent'
        title: Foregrounds
        type: array
      calibration:
        additionalProperties:
          items:
            enum:
            - gain
            - polarisation_efficiency
            - angle_deg
            type: string
          type: array
        default: {}
        description: By a map's label, what of its calibration is free.
        title: Calibration
        type: object
      priors:
        additionalProperties:
          oneOf:
          - type: number
          - type: string
          - $ref: '#/$defs/Prior'
        default: {}
        description: 'By a parameter''s name: a prior, a number that fixes it, or the name of another that it equals.'
        title: Priors
        type: object
      prior_correlations:
        default: []
        description: Correlations between Gaussian priors.
        items:
          $ref: '#/$defs/PriorCorrelation'
        title: Prior Correlations
        type: array
      form:
        anyOf:
        - enum:
          - hamimeche_lewis
          - gaussian
          - lognormal
          - chi2
          type: string
        - type: 'null'
        default: null
        description: The likelihood's form. By default `hamimeche_lewis` where the bands have few modes, and else `gaussian`.
        title: Form
      frequency_ghz:
        anyOf:
        - exclusiveMinimum: 0
          maximum: 100000.0
          type: number
        - type: 'null'
        default: null
        description: 'For the foregrounds: the one frequency of time-ordered data.'
        title: Frequency Ghz
      camb:
        additionalProperties:
          anyOf:
          - type: boolean
          - type: integer
          - type: number
          - type: string
        default: {}
        description: Arguments of `camb.set_params`, laid over those of `sky.spectrum`, or over Planck's of 2018 if that is
          a file.
        title: Camb
        type: object
      templates:
        $ref: '#/$defs/Templates'
        description: Your own spectra for `r` and `A_lens`.
      samples:
        default: 2500
        description: The chain runs until it is worth so many independent samples of every parameter.
        maximum: 1000000
        minimum: 100
        title: Samples
        type: integer
      most_steps:
        default: 10000
        description: Each walker stops after so many steps, converged or not.
        maximum: 100000
        minimum: 10
        title: Most Steps
        type: integer
      cmb_only:
        default: true
        description: Whether to make the CMB's own bandpowers too.
        title: Cmb Only
        type: boolean
      trial:
        default: 300
        description: The most signal+noise realisations that the fit is tried on. With 0 there is no trial.
        minimum: 0
        title: Trial
        type: integer
    title: FitRecipe
    type: object
  FlagMasks:
    additionalProperties: false
    description: The bits of TOAST's flags that mark bad data. The defaults are those of its map-making.
    properties:
      shared:
        default: 15
        description: For the flags that all detectors share. Add 16 to leave out the day, and 32 for the Sun's neighbourhood.
        exclusiveMaximum: 4294967296
        minimum: 0
        title: Shared
        type: integer
      detector:
        default: 7
        description: For each detector's flags, and for those of whole detectors.
        exclusiveMaximum: 4294967296
        minimum: 0
        title: Detector
        type: integer
    title: FlagMasks
    type: object
  FlightPart:
    additionalProperties: false
    description: A stretch of a flight with one sweep speed.
    properties:
      speed_deg_s:
        default: 1.0
        description: Speed of the sweep in azimuth. On the sky it is lower by the cosine of the elevation.
        exclusiveMinimum: 0
        title: Speed Deg S
        type: number
      segments:
        default: 50
        description: Number of segments.
        minimum: 1
        title: Segments
        type: integer
    title: FlightPart
    type: object
  FocalPlane:
    additionalProperties: false
    description: Detectors from a table, with a row for each. See [Focal planes](../docs/focal-planes.md).
    properties:
      file:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        description: A text or FITS table, or a TOAST observation. Also a pattern or a list, whose detectors are joined.
        title: File
      hdu:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The FITS table to read, by name or by number; the first extension is 1.
        title: Hdu
      columns:
        additionalProperties:
          anyOf:
          - type: integer
          - type: string
          - items:
              anyOf:
              - type: integer
              - type: string
            type: array
          - $ref: '#/$defs/Column'
        default: {}
        description: The table's column for `name`, `fwhm_arcmin` or any other key that it calls otherwise.
        title: Columns
        type: object
      ignore:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        default: []
        description: Columns that are not read, by patterns on their names. Those under `columns` still are.
        title: Ignore
      select:
        additionalProperties:
          anyOf:
          - type: string
          - items:
              type: string
            type: array
        default: {}
        description: Keep the rows that have, in each of these columns, one of its values or patterns.
        title: Select
        type: object
      exclude:
        additionalProperties:
          anyOf:
          - type: string
          - items:
              type: string
            type: array
        default: {}
        description: Then drop the rows that have, in any of these columns, one of its values or patterns.
        title: Exclude
        type: object
      noise_model:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: Which of the noise models in TOAST's observations describes the data. By default the one called `noise_model`.
        title: Noise Model
      rotation_deg:
        default: 0.0
        description: Turns the table's positions and angles about the boresight, from along the scan towards across it.
        title: Rotation Deg
        type: number
    required:
    - file
    title: FocalPlane
    type: object
  Glitches:
    additionalProperties: false
    description: Spikes that escaped the flags, at random times.
    properties:
      rate_hz:
        description: Mean number per second.
        exclusiveMinimum: 0
        title: Rate Hz
        type: number
      amplitude_uk:
        description: Mean height. Heights follow an exponential distribution.
        exclusiveMinimum: 0
        title: Amplitude Uk
        type: number
      decay_s:
        default: 0.0
        description: Time constant of the tail.
        minimum: 0
        title: Decay S
        type: number
    required:
    - rate_hz
    - amplitude_uk
    title: Glitches
    type: object
  GroundField:
    additionalProperties: false
    description: A round field, seen as it rises and as it sets. Its segments are named `rising-000`, `setting-000` and so
      on.
    properties:
      ra_deg:
        default: 85.0
        description: Right ascension of the field's centre (ICRS).
        maximum: 360
        minimum: -360
        title: Ra Deg
        type: number
      dec_deg:
        default: -45.0
        description: Declination of the field's centre.
        maximum: 90
        minimum: -90
        title: Dec Deg
        type: number
      radius_deg:
        default: 10.0
        description: Radius of the disc that the boresight covers in every pass.
        exclusiveMaximum: 90
        exclusiveMinimum: 0
        title: Radius Deg
        type: number
      site_lat_deg:
        default: -22.958
        description: Latitude of the telescope. By default it is in the Atacama.
        maximum: 90
        minimum: -90
        title: Site Lat Deg
        type: number
      site_lon_deg:
        default: -67.786
        description: Longitude of the telescope, positive to the east.
        maximum: 360
        minimum: -360
        title: Site Lon Deg
        type: number
      start_utc:
        default: '2030-01-01'
        description: A date, or a date and time. The first pass is the first whole rising one after it.
        title: Start Utc
        type: string
      days:
        default: 8
        description: Number of sidereal days. Each has one rising and one setting pass.
        maximum: 36525
        minimum: 1
        title: Days
        type: integer
      elevations_deg:
        default:
        - 50.0
        description: Elevations of successive days, repeated as often as needed. The whole field must pass through each.
        items:
          exclusiveMaximum: 90
          exclusiveMinimum: 0
          type: number
        minItems: 1
        title: Elevations Deg
        type: array
      boresight_deg:
        default:
        - 0.0
        description: Rotations of the focal plane about the line of sight on successive days, in the sense of psi.
        items:
          maximum: 360
          minimum: -360
          type: number
        minItems: 1
        title: Boresight Deg
        type: array
    title: GroundField
    type: object
  GroundScan:
    additionalProperties: false
    description: Sweeps at constant elevation from the ground, with flagged turnarounds. Give `field` or `schedule`.
    properties:
      kind:
        const: ground
        default: ground
        description: Selects this scan.
        title: Kind
        type: string
      field:
        anyOf:
        - $ref: '#/$defs/GroundField'
        - type: 'null'
        default: null
        description: One field, whose passes are found for you. `{}` takes the defaults.
      schedule:
        anyOf:
        - type: string
        - $ref: '#/$defs/GroundSchedule'
        - type: 'null'
        default: null
        description: A schedule, or just the name of its file.
      sample_rate_hz:
        default: 60.0
        description: Samples per second.
        exclusiveMinimum: 0
        title: Sample Rate Hz
        type: number
      segment_samples:
        default: 500000
        description: Samples in a segment. Each pass or scheduled scan is cut on its own, and its last segment takes what
          is left.
        minimum: 16
        title: Segment Samples
        type: integer
      speed_deg_s:
        default: 1.0
        description: Speed of the sweep in azimuth. On the sky it is lower by the cosine of the elevation.
        maximum: 1000
        minimum: 1.0e-06
        title: Speed Deg S
        type: number
      speed_on_sky:
        default: false
        description: Whether `speed_deg_s` is on the sky instead, as it is by default in TOAST.
        title: Speed On Sky
        type: boolean
      acceleration_deg_s2:
        default: 1.0
        description: Acceleration in azimuth while turning round, which takes twice the speed over this.
        maximum: 1000000.0
        minimum: 1.0e-06
        title: Acceleration Deg S2
        type: number
    title: GroundScan
    type: object
  GroundSchedule:
    additionalProperties: false
    description: A schedule in one of TOAST's formats. Its segments are named `<patch>-000`, `<patch>-001` and so on.
    properties:
      file:
        description: The schedule's file. It gives the site, and each scan's times, azimuths, elevation and boresight rotation.
        minLength: 1
        title: File
        type: string
      patches:
        anyOf:
        - anyOf:
          - type: string
          - items:
              type: string
            type: array
          minItems: 1
        - type: 'null'
        default: null
        description: Patterns on the names of the patches to observe. All by default.
        title: Patches
    required:
    - file
    title: GroundSchedule
    type: object
  Holes:
    additionalProperties: false
    description: Holes round the sources of a catalogue.
    properties:
      file:
        description: A text or FITS table of positions in degrees.
        minLength: 1
        title: File
        type: string
      radius_arcmin:
        description: Radius of each hole.
        exclusiveMinimum: 0
        title: Radius Arcmin
        type: number
      taper_arcmin:
        default: 0.0
        description: Width over which the weight then rises to 1.
        minimum: 0
        title: Taper Arcmin
        type: number
      frame:
        anyOf:
        - enum:
          - equatorial
          - galactic
          - ecliptic
          type: string
        - type: 'null'
        default: null
        description: The catalogue's frame, if its columns do not imply it. The run's by default.
        title: Frame
      lon_column:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The column of longitudes.
        title: Lon Column
      lat_column:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The column of latitudes.
        title: Lat Column
      colatitude_column:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: 'In place of `lat_column`: the column of angles from the north pole, such as HEALPix''s theta.'
        title: Colatitude Column
      angle_units:
        anyOf:
        - enum:
          - deg
          - rad
          - hours
          type: string
        - type: 'null'
        default: null
        description: Unit of the positions, if the file does not state it; `deg` by default. With `hours`, latitudes are degrees.
        title: Angle Units
      hdu:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The FITS table to read, by name or by number; the first extension is 1.
        title: Hdu
    required:
    - file
    - radius_arcmin
    title: Holes
    type: object
  InstrumentError:
    additionalProperties: false
    description: Errors that some maps have in common. For errors of their own, give each map an entry.
    properties:
      maps:
        anyOf:
        - items:
            type: string
          minItems: 1
          type: array
        - type: 'null'
        default: null
        description: The labels in `data.maps` that err together. All by default.
        title: Maps
      beam_modes:
        anyOf:
        - type: string
        - $ref: '#/$defs/BeamModes'
        - type: 'null'
        default: null
        description: A file of the beam's error modes, by its name or with further keys.
      gain:
        anyOf:
        - exclusiveMinimum: 0
          maximum: 0.3
          type: number
        - type: 'null'
        default: null
        description: 'Relative rms error of the maps'' T, Q and U: 0.01 is 1% in the map, and 2% in its spectra.'
        title: Gain
      polarisation_efficiency:
        anyOf:
        - exclusiveMinimum: 0
          maximum: 0.3
          type: number
        - type: 'null'
        default: null
        description: Relative rms error of Q and U alone.
        title: Polarisation Efficiency
    title: InstrumentError
    type: object
  KspaceFilter:
    additionalProperties: false
    description: Removes two strips of Fourier modes from the whole of each CAR map, before any other filter on maps.
    properties:
      kind:
        const: kspace
        description: Selects this filter.
        title: Kind
        type: string
      lx:
        default: 0.0
        description: Modes below this wavenumber along longitude are removed, and with them stripes of constant latitude.
        minimum: 0
        title: Lx
        type: number
      ly:
        default: 0.0
        description: Modes below this wavenumber along latitude are removed, and with them stripes of constant longitude.
        minimum: 0
        title: Ly
        type: number
      mask:
        anyOf:
        - type: string
        - $ref: '#/$defs/FilterMask'
        - type: 'null'
        default: null
        description: What the maps are multiplied by first, so that the filter does not spread bright or noisy pixels.
    required:
    - kind
    title: KspaceFilter
    type: object
  Line:
    additionalProperties: false
    description: A Gaussian line in the noise spectrum.
    properties:
      frequency_hz:
        description: Centre of the line.
        exclusiveMinimum: 0
        title: Frequency Hz
        type: number
      width_hz:
        description: Standard deviation of the line.
        exclusiveMinimum: 0
        title: Width Hz
        type: number
      amplitude:
        description: The line's peak, in units of the white power.
        exclusiveMinimum: 0
        title: Amplitude
        type: number
      harmonics:
        default: 1
        description: How many multiples of the frequency have a line. The nth has 1/n of the amplitude.
        maximum: 1000
        minimum: 1
        title: Harmonics
        type: integer
    required:
    - frequency_hz
    - width_hz
    - amplitude
    title: Line
    type: object
  MapMatrix:
    additionalProperties: false
    description: A sparse matrix from the whole HEALPix sky to the map, indexed component × npix + pixel, as TOAST's is.
    properties:
      file:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        description: An `.npz` of SciPy's, or a pattern that matches every file of TOAST's slices, such as `run_obs_matrix.*.npy`.
        title: File
      ordering:
        description: The order of the matrix's pixels, which need not be the map's. TOAST's is nested by default.
        enum:
        - nested
        - ring
        title: Ordering
        type: string
      convention:
        anyOf:
        - enum:
          - COSMO
          - IAU
          type: string
        - type: 'null'
        default: null
        description: The matrix's sign of U, whatever the map's. By default COSMO, as TOAST's is.
        title: Convention
    required:
    - file
    - ordering
    title: MapMatrix
    type: object
  MapNoise:
    additionalProperties: false
    description: 'A map''s noise: give `white_uk_arcmin`, `rms_uk`, `variance` or `spectrum`. With `splits`, only its shape.'
    properties:
      white_uk_arcmin:
        anyOf:
        - exclusiveMinimum: 0
          type: number
        - type: 'null'
        default: null
        description: Uniform white noise in temperature.
        title: White Uk Arcmin
      rms_uk:
        anyOf:
        - exclusiveMinimum: 0
          type: number
        - type: 'null'
        default: null
        description: Temperature rms of a pixel or, with `hits`, of one hit.
        title: Rms Uk
      hits:
        anyOf:
        - minLength: 1
          type: string
        - type: 'null'
        default: null
        description: A hit map. It needs `rms_uk`, unless the map has `splits`.
        title: Hits
      variance:
        anyOf:
        - minLength: 1
          type: string
        - type: 'null'
        default: null
        description: A map of the temperature's variance. Any QQ, QU, UU, IQ and IU beside it are used too.
        title: Variance
      quantity:
        anyOf:
        - enum:
          - variance
          - inverse_variance
          - rms
          type: string
        - type: 'null'
        default: null
        description: What the variance file holds. A variance, unless its unit or header says otherwise. CAR has no default.
        title: Quantity
      hdu:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The table of the hit or variance file, by name or number. The first extension is 1.
        title: Hdu
      column:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The column of the hit or variance file.
        title: Column
      units:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: Unit of the variance, such as `mK2`. Needed unless the file states it.
        title: Units
      spectrum:
        anyOf:
        - $ref: '#/$defs/SpectrumFile'
        - type: 'null'
        default: null
        description: The noise spectrum of the map as it is, not divided by the beam, and past lmax. TQU needs EE and BB too.
      polarisation_factor:
        default: 1.4142135623730951
        description: Rms of Q and of U over that of T, for all but `spectrum` and a `variance` that has QQ and UU.
        exclusiveMinimum: 0
        title: Polarisation Factor
        type: number
    title: MapNoise
    type: object
  Mapmaker:
    additionalProperties: false
    description: How samples become maps.
    properties:
      kind:
        default: binned
        description: Filter and bin, or generalised least squares after the filters.
        enum:
        - binned
        - gls
        title: Kind
        type: string
      max_condition:
        default: 100.0
        description: With TQU, pixels whose 3×3 matrix has a larger condition number count as unobserved.
        exclusiveMinimum: 2
        title: Max Condition
        type: number
      tolerance:
        default: 1.0e-05
        description: 'GLS: the relative residual at which the iterations stop.'
        maximum: 0.01
        minimum: 1.0e-07
        title: Tolerance
        type: number
      max_iterations:
        default: 500
        description: 'GLS: the run fails if it needs more iterations than this.'
        minimum: 1
        title: Max Iterations
        type: integer
      weights:
        default: fast
        description: 'GLS: `fast` weights the noise as white above the band where it is coloured. Both are unbiased.'
        enum:
        - fast
        - exact
        title: Weights
        type: string
    title: Mapmaker
    type: object
  Matrix:
    additionalProperties: false
    description: The matrix that takes a sky to the filtered and binned maps of time-ordered data.
    properties:
      use:
        anyOf:
        - type: boolean
        - type: 'null'
        default: null
        description: 'Send simulated skies through the matrix, and not through the samples. By default, if it fits and saves
          time.

          The realisations are the same either way.'
        title: Use
      memory_gb:
        default: 4.0
        description: The most memory that a job may need for the matrix.
        exclusiveMinimum: 0
        maximum: 100000
        title: Memory Gb
        type: number
      export:
        default: false
        description: Write each map's matrix in TOAST's format, to `observation_matrix/`.
        title: Export
        type: boolean
    title: Matrix
    type: object
  MonteCarlo:
    additionalProperties: false
    description: How many realisations, and how they are stored.
    properties:
      signal:
        anyOf:
        - maximum: 100000
          minimum: 0
          type: integer
        - type: 'null'
        default: null
        description: For the transfer function. 100, or all your own. None are run when nothing alters the signal.
        title: Signal
      noise:
        anyOf:
        - maximum: 100000
          minimum: 0
          type: integer
        - type: 'null'
        default: null
        description: For the mean noise. 100, or all your own. None are run for noiseless data.
        title: Noise
      signal_noise:
        anyOf:
        - maximum: 100000
          minimum: 0
          type: integer
        - type: 'null'
        default: null
        description: 'For the covariance: all your own, or 300, or 100 for `hybrid`. With 0 there is only `error_analytic`.'
        title: Signal Noise
      ranges:
        anyOf:
        - maximum: 12500
          minimum: 0
          type: integer
        - type: 'null'
        default: null
        description: 'Draws that measure how power moves in ell. Each costs 8 of `signal`: by default 1/16 of them, 1/8 for
          TQU.'
        title: Ranges
      tilted:
        anyOf:
        - maximum: 100000
          minimum: 0
          type: integer
        - type: 'null'
        default: null
        description: Noiseless skies unlike the theory, which check the response. By default `signal` / 2, up to 32.
        title: Tilted
      fiducial:
        anyOf:
        - enum:
          - estimate
          - theory
          type: string
        - $ref: '#/$defs/Fiducial'
        default: estimate
        description: The sky of the signal+noise realisations.
        title: Fiducial
      per_job:
        default: 64
        description: 'Realisations in one job and one store. Unless it is set, a job has up to 1,024 where they cost little:
          through

          the observation matrix, or as siblings of an array''s noise.'
        minimum: 1
        title: Per Job
        type: integer
      store_maps:
        default: true
        description: Keep every realisation's map, so that a new window simulates nothing.
        title: Store Maps
        type: boolean
      siblings:
        anyOf:
        - type: boolean
        - type: 'null'
        default: null
        description: Make several noise realisations of time-ordered data from each draw. By default, if that saves time.
        title: Siblings
    title: MonteCarlo
    type: object
  MultipoleFilter:
    additionalProperties: false
    description: Removes from the maps, over each window, the monopole, or the monopole and the dipole.
    properties:
      kind:
        description: The highest multipole removed.
        enum:
        - monopole
        - dipole
        title: Kind
        type: string
    required:
    - kind
    title: MultipoleFilter
    type: object
  Noise:
    additionalProperties: false
    description: 'A detector''s noise: give `net_uk_sqrt_s`, `file`, `plugin` or `estimate`.'
    properties:
      net_uk_sqrt_s:
        anyOf:
        - exclusiveMinimum: 0
          type: number
        - type: 'null'
        default: null
        description: White level. One sample has an rms of `net * sqrt(sample_rate)`.
        title: Net Uk Sqrt S
      knee_hz:
        default: 0.0
        description: The power is `white * (1 + (knee / f)^slope)`, levelling off below 10 µHz.
        minimum: 0
        title: Knee Hz
        type: number
      slope:
        default: 1.0
        description: The exponent of the rise below `knee_hz`.
        exclusiveMinimum: 0
        maximum: 6
        title: Slope
        type: number
      plateau_hz:
        default: 0.0
        description: 'Below this the power levels off, as with TOAST''s `fmin`: it is divided by `1 + (plateau / f)^slope`.'
        minimum: 0
        title: Plateau Hz
        type: number
      lines:
        default: []
        description: Lines on top of the white noise and its rise.
        items:
          $ref: '#/$defs/Line'
        title: Lines
        type: array
      file:
        anyOf:
        - minLength: 1
          type: string
        - type: 'null'
        default: null
        description: A table of frequency in Hz and noise, up to the Nyquist frequency.
        title: File
      quantity:
        anyOf:
        - enum:
          - psd
          - asd
          type: string
        - type: 'null'
        default: null
        description: Whether the table holds the power (NET² when white) or its square root (NET).
        title: Quantity
      units:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: The table's temperature unit, such as `uK`. Needed unless the file states it.
        title: Units
      hdu:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The FITS table to read, by name or by number; the first extension is 1.
        title: Hdu
      plugin:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: Your `module:function(frequency_hz, **options)`, which returns the power in µK² s.
        title: Plugin
      options:
        additionalProperties: true
        default: {}
        description: Keyword arguments of the plugin.
        title: Options
        type: object
      estimate:
        default: false
        description: Measure the spectrum from the data.
        title: Estimate
        type: boolean
      per_segment:
        default: false
        description: Let the estimate's level and low-frequency shape change from one segment to the next.
        title: Per Segment
        type: boolean
      segments:
        additionalProperties:
          $ref: '#/$defs/NoiseSpectrum'
        default: {}
        description: Other spectra for the segments whose names match a pattern such as `2dps-*`. The first match wins.
        title: Segments
        type: object
    title: Noise
    type: object
  NoiseSpectrum:
    additionalProperties: false
    description: 'Stationary noise: give `net_uk_sqrt_s`, `file` or `plugin`.'
    properties:
      net_uk_sqrt_s:
        anyOf:
        - exclusiveMinimum: 0
          type: number
        - type: 'null'
        default: null
        description: White level. One sample has an rms of `net * sqrt(sample_rate)`.
        title: Net Uk Sqrt S
      knee_hz:
        default: 0.0
        description: The power is `white * (1 + (knee / f)^slope)`, levelling off below 10 µHz.
        minimum: 0
        title: Knee Hz
        type: number
      slope:
        default: 1.0
        description: The exponent of the rise below `knee_hz`.
        exclusiveMinimum: 0
        maximum: 6
        title: Slope
        type: number
      plateau_hz:
        default: 0.0
        description: 'Below this the power levels off, as with TOAST''s `fmin`: it is divided by `1 + (plateau / f)^slope`.'
        minimum: 0
        title: Plateau Hz
        type: number
      lines:
        default: []
        description: Lines on top of the white noise and its rise.
        items:
          $ref: '#/$defs/Line'
        title: Lines
        type: array
      file:
        anyOf:
        - minLength: 1
          type: string
        - type: 'null'
        default: null
        description: A table of frequency in Hz and noise, up to the Nyquist frequency.
        title: File
      quantity:
        anyOf:
        - enum:
          - psd
          - asd
          type: string
        - type: 'null'
        default: null
        description: Whether the table holds the power (NET² when white) or its square root (NET).
        title: Quantity
      units:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: The table's temperature unit, such as `uK`. Needed unless the file states it.
        title: Units
      hdu:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The FITS table to read, by name or by number; the first extension is 1.
        title: Hdu
      plugin:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: Your `module:function(frequency_hz, **options)`, which returns the power in µK² s.
        title: Plugin
      options:
        additionalProperties: true
        default: {}
        description: Keyword arguments of the plugin.
        title: Options
        type: object
    title: NoiseSpectrum
    type: object
  NotchFilter:
    additionalProperties: false
    description: Removes a band of frequencies.
    properties:
      segments:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: Patterns such as `1dps-*` for the segments that the filter applies to. All by default.
        title: Segments
      fields:
        anyOf:
        - enum:
          - T
          - QU
          type: string
        - type: 'null'
        default: null
        description: 'After `pair_difference` or `demodulate`: the streams that the filter applies to. Both by default.'
        title: Fields
      kind:
        const: notch
        description: Selects this filter.
        title: Kind
        type: string
      frequency_hz:
        description: Centre of the band.
        exclusiveMinimum: 0
        title: Frequency Hz
        type: number
      width_hz:
        description: Full width of the band.
        exclusiveMinimum: 0
        title: Width Hz
        type: number
    required:
    - kind
    - frequency_hz
    - width_hz
    title: NotchFilter
    type: object
  Observatory:
    additionalProperties: false
    description: Where a telescope stands, and the weather that refracts its view.
    properties:
      lat_deg:
        description: Geodetic latitude.
        maximum: 90
        minimum: -90
        title: Lat Deg
        type: number
      lon_deg:
        description: Longitude, east of Greenwich.
        maximum: 360
        minimum: -360
        title: Lon Deg
        type: number
      pressure_mbar:
        description: Air pressure. With 0 there is no refraction.
        maximum: 1100
        minimum: 0
        title: Pressure Mbar
        type: number
      temperature_c:
        default: 0.0
        description: Air temperature.
        maximum: 60
        minimum: -100
        title: Temperature C
        type: number
      humidity:
        default: 0.0
        description: Relative humidity.
        maximum: 1
        minimum: 0
        title: Humidity
        type: number
    required:
    - lat_deg
    - lon_deg
    - pressure_mbar
    title: Observatory
    type: object
  OwnComponent:
    additionalProperties: false
    description: Your own foreground.
    properties:
      plugin:
        description: '`module:name(**options)`, which gives a [component](../docs/fits.md#your-own-component-or-theory).'
        title: Plugin
        type: string
      options:
        additionalProperties: true
        default: {}
        description: Keyword arguments of the plugin.
        title: Options
        type: object
    required:
    - plugin
    title: OwnComponent
    type: object
  PairFilter:
    additionalProperties: false
    description: Takes T from the sum of two orthogonal detectors at one place, and Q and U from their difference.
    properties:
      segments:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: Patterns such as `1dps-*` for the segments that the filter applies to. All by default.
        title: Segments
      fields:
        anyOf:
        - enum:
          - T
          - QU
          type: string
        - type: 'null'
        default: null
        description: 'After `pair_difference` or `demodulate`: the streams that the filter applies to. Both by default.'
        title: Fields
      kind:
        const: pair_difference
        description: Selects this filter.
        title: Kind
        type: string
      within_arcmin:
        default: 1.0
        description: How far apart the two may look. Their axes must be within 10° of a right angle.
        exclusiveMinimum: 0
        title: Within Arcmin
        type: number
      groups:
        anyOf:
        - anyOf:
          - type: string
          - items:
              type: string
            type: array
          minItems: 1
        - type: 'null'
        default: null
        description: 'Patterns on the detectors'' names, such as `f090*`. Both must be of one: needed if a horn has several
          bands.'
        title: Groups
    required:
    - kind
    title: PairFilter
    type: object
  PassFilter:
    additionalProperties: false
    description: A high-pass or a low-pass.
    properties:
      segments:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: Patterns such as `1dps-*` for the segments that the filter applies to. All by default.
        title: Segments
      fields:
        anyOf:
        - enum:
          - T
          - QU
          type: string
        - type: 'null'
        default: null
        description: 'After `pair_difference` or `demodulate`: the streams that the filter applies to. Both by default.'
        title: Fields
      kind:
        description: Which side passes.
        enum:
        - highpass
        - lowpass
        title: Kind
        type: string
      cutoff_hz:
        description: The frequency f_c of the cut.
        exclusiveMinimum: 0
        title: Cutoff Hz
        type: number
      shape:
        default: sharp
        description: 'A Gaussian low-pass is `exp(-(f/f_c)²/2)`, and a `knee` high-pass `1/(1 + (f_c/f)^slope)`. The other
          side is 1

          minus that.'
        enum:
        - sharp
        - gaussian
        - knee
        title: Shape
        type: string
      slope:
        default: 2.0
        description: The exponent in the shape `knee`.
        exclusiveMinimum: 0
        maximum: 20
        title: Slope
        type: number
    required:
    - kind
    - cutoff_hz
    title: PassFilter
    type: object
  Pickup:
    additionalProperties: false
    description: A signal fixed in azimuth.
    properties:
      amplitude_uk:
        description: Height of the cosine.
        title: Amplitude Uk
        type: number
      period_deg:
        default: 360.0
        description: The cosine's period in azimuth.
        exclusiveMinimum: 0
        title: Period Deg
        type: number
      phase_deg:
        default: 0.0
        description: The azimuth of a maximum.
        title: Phase Deg
        type: number
      scatter:
        default: 0.0
        description: Relative rms by which the height changes from one segment to the next.
        minimum: 0
        title: Scatter
        type: number
    required:
    - amplitude_uk
    title: Pickup
    type: object
  PlateFilter:
    additionalProperties: false
    description: Removes from each segment what repeats with the half-wave plate's angle, and the mean.
    properties:
      segments:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: Patterns such as `1dps-*` for the segments that the filter applies to. All by default.
        title: Segments
      fields:
        anyOf:
        - enum:
          - T
          - QU
          type: string
        - type: 'null'
        default: null
        description: 'After `pair_difference` or `demodulate`: the streams that the filter applies to. Both by default.'
        title: Fields
      kind:
        const: hwp_synchronous
        description: Selects this filter.
        title: Kind
        type: string
      harmonics:
        default: 8
        description: The highest multiple of the angle.
        maximum: 32
        minimum: 1
        title: Harmonics
        type: integer
    required:
    - kind
    title: PlateFilter
    type: object
  PlateSignal:
    additionalProperties: false
    description: A signal that repeats with the half-wave plate's angle.
    properties:
      harmonic:
        description: The cosine's cycles in one turn of the plate.
        maximum: 100
        minimum: 1
        title: Harmonic
        type: integer
      amplitude_uk:
        description: Height of the cosine.
        title: Amplitude Uk
        type: number
      phase_deg:
        default: 0.0
        description: The plate's angle at a maximum.
        title: Phase Deg
        type: number
    required:
    - harmonic
    - amplitude_uk
    title: PlateSignal
    type: object
  PluginFilter:
    additionalProperties: false
    description: Your own linear filter.
    properties:
      segments:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: Patterns such as `1dps-*` for the segments that the filter applies to. All by default.
        title: Segments
      fields:
        anyOf:
        - enum:
          - T
          - QU
          type: string
        - type: 'null'
        default: null
        description: 'After `pair_difference` or `demodulate`: the streams that the filter applies to. Both by default.'
        title: Fields
      kind:
        const: plugin
        description: Selects this filter.
        title: Kind
        type: string
      plugin:
        description: '`module:function(signal, sample_rate_hz, **options)`, which returns one filtered segment.'
        title: Plugin
        type: string
      options:
        additionalProperties: true
        default: {}
        description: Keyword arguments of the plugin.
        title: Options
        type: object
    required:
    - kind
    - plugin
    title: PluginFilter
    type: object
  PointingError:
    additionalProperties: false
    description: Gaussian errors, independent from sample to sample, between the true and the recorded pointing.
    properties:
      along_arcmin:
        description: Rms along the detector's x axis.
        minimum: 0
        title: Along Arcmin
        type: number
      across_arcmin:
        anyOf:
        - minimum: 0
          type: number
        - type: 'null'
        default: null
        description: Rms across that axis. By default `along_arcmin`.
        title: Across Arcmin
    required:
    - along_arcmin
    title: PointingError
    type: object
  PolynomialFilter:
    additionalProperties: false
    description: Removes a polynomial in time.
    properties:
      segments:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: Patterns such as `1dps-*` for the segments that the filter applies to. All by default.
        title: Segments
      fields:
        anyOf:
        - enum:
          - T
          - QU
          type: string
        - type: 'null'
        default: null
        description: 'After `pair_difference` or `demodulate`: the streams that the filter applies to. Both by default.'
        title: Fields
      kind:
        const: polynomial
        description: Selects this filter.
        title: Kind
        type: string
      order:
        default: 1
        description: Highest degree.
        maximum: 30
        minimum: 0
        title: Order
        type: integer
      per:
        default: sweep
        description: The stretch of each fit. A sweep ends where the scan turns round.
        enum:
        - sweep
        - segment
        title: Per
        type: string
    required:
    - kind
    title: PolynomialFilter
    type: object
  Prior:
    additionalProperties: false
    description: 'A parameter''s prior: flat, or Gaussian with `mean` and `sigma`. `{}` frees one that is fixed by default.'
    properties:
      min:
        anyOf:
        - type: number
        - type: 'null'
        default: null
        description: The lower limit. By default that of the parameter's own prior.
        title: Min
      max:
        anyOf:
        - type: number
        - type: 'null'
        default: null
        description: The upper limit, likewise.
        title: Max
      mean:
        anyOf:
        - type: number
        - type: 'null'
        default: null
        description: The mean of a Gaussian.
        title: Mean
      sigma:
        anyOf:
        - exclusiveMinimum: 0
          type: number
        - type: 'null'
        default: null
        description: Its standard deviation.
        title: Sigma
      start:
        anyOf:
        - type: number
        - type: 'null'
        default: null
        description: Where the search for the best fit begins.
        title: Start
    title: Prior
    type: object
  PriorCorrelation:
    additionalProperties: false
    description: The correlation of two Gaussian priors.
    properties:
      between:
        description: The names of the two parameters.
        maxItems: 2
        minItems: 2
        prefixItems:
        - type: string
        - type: string
        title: Between
        type: array
      coefficient:
        description: Their correlation coefficient.
        exclusiveMaximum: 1
        exclusiveMinimum: -1
        title: Coefficient
        type: number
    required:
    - between
    - coefficient
    title: PriorCorrelation
    type: object
  PureSkies:
    additionalProperties: false
    description: The pure T, E and B skies that `cmbmaster skies` wrote, each processed like the data.
    properties:
      T:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        description: What became of the pure T skies.
        title: T
      E:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: What became of the pure E skies, if `sky.fields` is TQU.
        title: E
      B:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: What became of the pure B skies, if `sky.fields` is TQU.
        title: B
      record:
        description: The `skies.json` that came with the skies. The run must have the seed, theory and beams that it records.
        minLength: 1
        title: Record
        type: string
    required:
    - T
    - record
    title: PureSkies
    type: object
  RasterScan:
    additionalProperties: false
    description: Parallel rows over a rectangle, back and forth at a uniform speed. Its one part is named `raster`.
    properties:
      kind:
        const: raster
        default: raster
        description: Selects this scan.
        title: Kind
        type: string
      sample_rate_hz:
        default: 60.0
        description: Samples per second.
        exclusiveMinimum: 0
        title: Sample Rate Hz
        type: number
      segment_samples:
        default: 500000
        description: 'Samples in a segment. The last takes what is left: from a half to one and a half times as many.'
        minimum: 16
        title: Segment Samples
        type: integer
      lon_deg:
        default: 85.0
        description: Longitude of the rectangle's centre, in the frame of the sky.
        maximum: 360
        minimum: -360
        title: Lon Deg
        type: number
      lat_deg:
        default: -45.0
        description: Latitude of the rectangle's centre.
        maximum: 90
        minimum: -90
        title: Lat Deg
        type: number
      width_deg:
        default: 50.0
        description: Length of each row on the sky.
        exclusiveMinimum: 0
        maximum: 360
        title: Width Deg
        type: number
      height_deg:
        default: 30.0
        description: Extent across the rows.
        exclusiveMaximum: 180
        exclusiveMinimum: 0
        title: Height Deg
        type: number
      row_spacing_arcmin:
        default: 3.0
        description: Distance between rows. Keep it under half a pixel, so that every pixel is observed.
        exclusiveMinimum: 0
        title: Row Spacing Arcmin
        type: number
      speed_deg_s:
        default: 1.0
        description: Speed on the sky.
        exclusiveMinimum: 0
        title: Speed Deg S
        type: number
      angle_deg:
        default: 0.0
        description: Direction of the rows at the centre, from east towards north.
        maximum: 360
        minimum: -360
        title: Angle Deg
        type: number
      passes:
        default: 1
        description: Number of times that the rectangle is covered. Each pass retraces the one before.
        minimum: 1
        title: Passes
        type: integer
    title: RasterScan
    type: object
  SatelliteScan:
    additionalProperties: false
    description: A spinning, precessing satellite, by default like Planck. Its one part is named `orbit`.
    properties:
      kind:
        const: satellite
        default: satellite
        description: Selects this scan.
        title: Kind
        type: string
      sample_rate_hz:
        default: 180.0
        description: Samples per second.
        exclusiveMinimum: 0
        title: Sample Rate Hz
        type: number
      segment_samples:
        default: 648000
        description: 'Samples in a segment. The last takes what is left: from a half to one and a half times as many.'
        minimum: 16
        title: Segment Samples
        type: integer
      duration_days:
        default: 365.25
        description: Length of the mission.
        exclusiveMinimum: 0
        title: Duration Days
        type: number
      spin_period_s:
        default: 60.0
        description: Time for one turn about the spin axis.
        exclusiveMinimum: 0
        title: Spin Period S
        type: number
      opening_angle_deg:
        default: 85.0
        description: Angle between the spin axis and the line of sight.
        exclusiveMaximum: 180
        exclusiveMinimum: 0
        title: Opening Angle Deg
        type: number
      precession_period_days:
        default: 182.625
        description: Time for the spin axis to circle the anti-sun direction.
        exclusiveMinimum: 0
        title: Precession Period Days
        type: number
      precession_angle_deg:
        default: 7.5
        description: Angle between the anti-sun direction and the spin axis.
        maximum: 90
        minimum: 0
        title: Precession Angle Deg
        type: number
      year_days:
        default: 365.25
        description: Time for the anti-sun direction to go round the ecliptic. Shorten it to cover the sky sooner.
        exclusiveMinimum: 0
        title: Year Days
        type: number
    title: SatelliteScan
    type: object
  Shares:
    additionalProperties: false
    description: Groups of consecutive segments, each with jobs of its own. Give one key. The results do not depend on it.
    properties:
      samples:
        anyOf:
        - minimum: 1
          type: number
        - type: 'null'
        default: null
        description: The most samples in a share, over all detectors, unless one segment has more.
        title: Samples
      segments:
        anyOf:
        - minimum: 1
          type: integer
        - type: 'null'
        default: null
        description: The segments in a share.
        title: Segments
    title: Shares
    type: object
  SignFlips:
    additionalProperties: false
    description: Noise realisations from the data themselves, by random signs over groups of segments.
    properties:
      groups:
        default: 64
        description: The segments are dealt into this many, in turn.
        maximum: 256
        minimum: 16
        title: Groups
        type: integer
    title: SignFlips
    type: object
  Simulate:
    additionalProperties: false
    description: Mock time-ordered data.
    properties:
      scan:
        description: The scan model.
        discriminator:
          mapping:
            balloon: '#/$defs/BalloonScan'
            ground: '#/$defs/GroundScan'
            raster: '#/$defs/RasterScan'
            satellite: '#/$defs/SatelliteScan'
          propertyName: kind
        oneOf:
        - $ref: '#/$defs/BalloonScan'
        - $ref: '#/$defs/GroundScan'
        - $ref: '#/$defs/RasterScan'
        - $ref: '#/$defs/SatelliteScan'
        title: Scan
      hwp_hz:
        default: 0.0
        description: Turns per second of a half-wave plate. 0 means that there is none.
        minimum: 0
        title: Hwp Hz
        type: number
      actual:
        $ref: '#/$defs/Actual'
        description: Where the mock data differ from the model.
    required:
    - scan
    title: Simulate
    type: object
  Simulations:
    additionalProperties: false
    description: Your own realisations of a map, as patterns of FITS files laid out like the map. Number all maps' alike.
    properties:
      signal:
        anyOf:
        - oneOf:
          - anyOf:
            - type: string
            - items:
                type: string
              type: array
          - $ref: '#/$defs/PureSkies'
        - type: 'null'
        default: null
        description: 'Noiseless skies processed like the data: those of `cmbmaster skies` or, for T, any drawn from `sky.spectrum`.'
        title: Signal
      noise:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: Noise alone.
        title: Noise
      signal_noise:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: Skies drawn from `sky.spectrum`, with noise.
        title: Signal Noise
      hold_calibration:
        anyOf:
        - type: boolean
        - type: 'null'
        default: null
        description: 'Whether the skies in `signal` and `signal_noise` were made with the map''s `calibration`, which is then
          undone in

          them too. By default they are used as they are, with a warning. It is always undone in `noise`.'
        title: Hold Calibration
    title: Simulations
    type: object
  Sky:
    additionalProperties: false
    description: The pixels, multipoles and fields of the run.
    properties:
      nside:
        anyOf:
        - maximum: 8192
          minimum: 2
          type: integer
        - type: 'null'
        default: null
        description: 'HEALPix resolution. Without it the pixels are [CAR](../docs/car.md): those of `car`, or else the first
          map''s.'
        title: Nside
      car:
        anyOf:
        - $ref: '#/$defs/CarGrid'
        - type: 'null'
        default: null
        description: CAR pixels to bin time-ordered data into, or the part of CAR maps to read.
      lmax:
        anyOf:
        - maximum: 12000
          minimum: 3
          type: integer
        - type: 'null'
        default: null
        description: 'Highest multipole analysed and simulated: at most 3·nside − 1, and 2·nside by default. CAR needs it.'
        title: Lmax
      frame:
        anyOf:
        - enum:
          - equatorial
          - galactic
          - ecliptic
          type: string
        - type: 'null'
        default: null
        description: Frame of the maps and windows. By default that of the data.
        title: Frame
      fields:
        default: T
        description: Temperature alone, or with polarisation.
        enum:
        - T
        - TQU
        title: Fields
        type: string
      pixel_window:
        default: true
        description: Whether the maps are smoothed by their pixel window. That of CAR is divided out in two dimensions.
        title: Pixel Window
        type: boolean
      iterations:
        default: 0
        description: Iterations of the map analysis. 0 is the pixel sum, for which the coupling matrix is exact.
        maximum: 20
        minimum: 0
        title: Iterations
        type: integer
      spectrum:
        $ref: '#/$defs/Spectrum'
        description: 'The theory: it seeds the signal realisations and gives the `theory` column. Planck 2018 by default.'
    title: Sky
    type: object
  Spectrum:
    additionalProperties: false
    description: 'A theory spectrum: give `camb` or `file`.'
    properties:
      file:
        anyOf:
        - minLength: 1
          type: string
        - type: 'null'
        default: null
        description: A text or FITS table from CAMB, CLASS, CosmoMC or HEALPix.
        title: File
      quantity:
        anyOf:
        - enum:
          - Dl
          - Cl
          type: string
        - type: 'null'
        default: null
        description: What the file holds. Needed unless the file says so itself.
        title: Quantity
      units:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: Unit of the spectra, such as `uK2` or `K2`. Needed unless the file says so itself.
        title: Units
      columns:
        anyOf:
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: The file's columns in order, such as `[ell, TT, EE, BB, TE]`, if it has no header.
        title: Columns
      hdu:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The FITS table to read, by name or by number; the first extension is 1.
        title: Hdu
      camb:
        anyOf:
        - additionalProperties:
            anyOf:
            - type: boolean
            - type: integer
            - type: number
            - type: string
          type: object
        - type: 'null'
        default: null
        description: Arguments of `camb.set_params`. The spectrum is the lensed total.
        title: Camb
    title: Spectrum
    type: object
  SpectrumFile:
    additionalProperties: false
    description: A table of angular power spectra.
    properties:
      file:
        anyOf:
        - minLength: 1
          type: string
        - type: 'null'
        default: null
        description: A text or FITS table from CAMB, CLASS, CosmoMC or HEALPix.
        title: File
      quantity:
        anyOf:
        - enum:
          - Dl
          - Cl
          type: string
        - type: 'null'
        default: null
        description: What the file holds. Needed unless the file says so itself.
        title: Quantity
      units:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: Unit of the spectra, such as `uK2` or `K2`. Needed unless the file says so itself.
        title: Units
      columns:
        anyOf:
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: The file's columns in order, such as `[ell, TT, EE, BB, TE]`, if it has no header.
        title: Columns
      hdu:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The FITS table to read, by name or by number; the first extension is 1.
        title: Hdu
    title: SpectrumFile
    type: object
  Split:
    additionalProperties: false
    description: A map made from part of the time-ordered data.
    properties:
      detectors:
        anyOf:
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: The split's detectors. All by default.
        title: Detectors
      time:
        anyOf:
        - enum:
          - first_half
          - second_half
          - even
          - odd
          type: string
        - type: 'null'
        default: null
        description: The split's segments, by their order in time. Those that were observed at once count as one.
        title: Time
      segments:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        - type: 'null'
        default: null
        description: The split's segments, by patterns on their names.
        title: Segments
    title: Split
    type: object
  StripesFilter:
    additionalProperties: false
    description: Removes from the maps, over each window, the mean of each parallel stripe.
    properties:
      kind:
        const: stripes
        description: Selects this filter.
        title: Kind
        type: string
      angle_deg:
        default: 0.0
        description: Direction of the stripes at the window's centre, from east towards north.
        title: Angle Deg
        type: number
      width_arcmin:
        anyOf:
        - minimum: 0.1
          type: number
        - type: 'null'
        default: null
        description: Width of a stripe. One pixel by default.
        title: Width Arcmin
    required:
    - kind
    title: StripesFilter
    type: object
  Template:
    additionalProperties: false
    description: A map of a contaminant as it appears in the maps, beam included. Its unit does not matter.
    properties:
      file:
        description: The FITS file, on the run's grid and in its frame.
        minLength: 1
        title: File
        type: string
      fields:
        anyOf:
        - enum:
          - T
          - QU
          - TQU
          type: string
        - type: 'null'
        default: null
        description: What is deprojected. By default all that the file and the run have.
        title: Fields
      hdu:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The file's table, by name or number. The first extension is 1.
        title: Hdu
      columns:
        anyOf:
        - items:
            anyOf:
            - type: integer
            - type: string
          maxItems: 3
          minItems: 1
          type: array
        - type: 'null'
        default: null
        description: The columns that hold T, or Q and U, or all three. By default they are told by their names.
        title: Columns
      frame:
        anyOf:
        - enum:
          - equatorial
          - galactic
          - ecliptic
          type: string
        - type: 'null'
        default: null
        description: The file's frame, if its header does not state it or has only pixell's default axes.
        title: Frame
      convention:
        anyOf:
        - enum:
          - COSMO
          - IAU
          type: string
        - type: 'null'
        default: null
        description: Sign of U, if the header has no POLCCONV. COSMO by default, with a warning if a map is IAU.
        title: Convention
    required:
    - file
    title: Template
    type: object
  Templates:
    additionalProperties: false
    description: Tables of your own in place of CAMB's templates. Each needs BB, and its other spectra are used if it has
      them.
    properties:
      r:
        anyOf:
        - $ref: '#/$defs/SpectrumFile'
        - type: 'null'
        default: null
        description: The tensors for r = 1.
      A_lens:
        anyOf:
        - $ref: '#/$defs/SpectrumFile'
        - type: 'null'
        default: null
        description: What lensing adds.
    title: Templates
    type: object
  Tod:
    additionalProperties: false
    description: Time-ordered data in files.
    properties:
      file:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        description: A file, a pattern such as `day_*.h5`, or a list of these.
        title: File
      format:
        anyOf:
        - enum:
          - native
          - table
          - toast
          - sotodlib
          - litebird_sim
          type: string
        - type: 'null'
        default: null
        description: Our HDF5 or Zarr layout, FITS tables and `.npz`, or another package's observations. Detected by default.
        title: Format
      columns:
        anyOf:
        - additionalProperties:
            anyOf:
            - type: string
            - items:
                type: string
              type: array
          type: object
        - type: 'null'
        default: null
        description: 'The file''s names for `lon`, `lat` or `colatitude`, `signal`, `flags`, `good`, `psi`, `azimuth`, `hwp`,
          `time`

          and, in tables, `segment`; for TOAST also `boresight`, `calibration` and `gain`. For TOAST, sotodlib and

          litebird_sim, a list of signals is added and one of flags is joined.'
        title: Columns
      hdu:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The one FITS table to read, by name or by number; the first extension is 1. By default columns come from
          all.
        title: Hdu
      sample_rate_hz:
        anyOf:
        - exclusiveMinimum: 0
          type: number
        - type: 'null'
        default: null
        description: Samples per second. Needed unless the files state it.
        title: Sample Rate Hz
      frame:
        anyOf:
        - enum:
          - equatorial
          - galactic
          - ecliptic
          type: string
        - type: 'null'
        default: null
        description: Frame of the pointing. Needed unless the files state it.
        title: Frame
      units:
        anyOf:
        - type: string
        - type: 'null'
        default: null
        description: Unit of the signal. Needed unless the files state it.
        title: Units
      angle_units:
        default: deg
        description: Unit of the angles in tables.
        enum:
        - deg
        - rad
        title: Angle Units
        type: string
      convention:
        default: COSMO
        description: Sense of the files' psi.
        enum:
        - COSMO
        - IAU
        title: Convention
        type: string
      site:
        anyOf:
        - const: so
          type: string
        - $ref: '#/$defs/Observatory'
        - type: 'null'
        default: null
        description: 'Where the telescope stands, for sotodlib''s boresight in azimuth and elevation. `so` is sotodlib''s
          default: the

          Simons Observatory.'
        title: Site
      flag_masks:
        anyOf:
        - $ref: '#/$defs/FlagMasks'
        - type: 'null'
        default: null
        description: Which bits of TOAST's flags count.
      ignore:
        anyOf:
        - type: string
        - items:
            type: string
          type: array
        default: []
        description: Patterns for the names of the files' fields that are rightly not used, so that they give no warning.
        title: Ignore
      order:
        default: time
        description: 'What tells the order of the segments in time: their time stamps, or for files that have no usable ones,
          the

          names of the files and segments. sotodlib''s and litebird_sim''s always go by their stamps.'
        enum:
        - time
        - name
        title: Order
        type: string
    required:
    - file
    title: Tod
    type: object
  Transfer:
    additionalProperties: false
    description: How the transfer function is solved for.
    properties:
      first_guess:
        default: auto
        description: The parallel-scan model or the ratio of spectra. `auto` takes the first if all filters are Fourier ones.
        enum:
        - auto
        - parallel
        - general
        title: First Guess
        type: string
      form:
        default: residual
        description: Smooth the whole correction and keep what is left, or smooth the simulated spectrum as the paper does.
        enum:
        - residual
        - printed
        title: Form
        type: string
      smoothing:
        default: 50
        description: Width in ell of the running mean. The `residual` form narrows it at low ell.
        minimum: 1
        title: Smoothing
        type: integer
      iterations:
        anyOf:
        - maximum: 100
          minimum: 0
          type: integer
        - type: 'null'
        default: null
        description: Corrections to the first guess. By default 1, or 5 for the `residual` form from the general guess.
        title: Iterations
      control_variates:
        default: true
        description: Remove sample variance by regressing on the same skies, unfiltered.
        title: Control Variates
        type: boolean
    title: Transfer
    type: object
  WindowRecipe:
    additionalProperties: false
    description: The product of all the parts given. With no shape and no file it starts from the observed pixels.
    properties:
      ellipse:
        anyOf:
        - $ref: '#/$defs/Ellipse'
        - type: 'null'
        default: null
        description: An ellipse.
      disc:
        anyOf:
        - $ref: '#/$defs/Disc'
        - type: 'null'
        default: null
        description: A disc.
      apodisation:
        default: tophat
        description: The paper's profiles, for the ellipse or disc.
        enum:
        - tophat
        - cosine
        - gaussian
        title: Apodisation
        type: string
      file:
        anyOf:
        - minLength: 1
          type: string
        - type: 'null'
        default: null
        description: A HEALPix, CAR or CEA mask, at any resolution.
        title: File
      hdu:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The file's table, by name or number. The first extension is 1.
        title: Hdu
      column:
        anyOf:
        - type: integer
        - type: string
        - type: 'null'
        default: null
        description: The file's column.
        title: Column
      frame:
        anyOf:
        - enum:
          - equatorial
          - galactic
          - ecliptic
          type: string
        - type: 'null'
        default: null
        description: The file's frame, if its header does not state it. The run's by default.
        title: Frame
      min_hits:
        anyOf:
        - minimum: 1
          type: integer
        - type: 'null'
        default: null
        description: Keep only the observed pixels with at least this many hits in every map. 1 needs no hit map.
        title: Min Hits
      apodise_deg:
        anyOf:
        - exclusiveMinimum: 0
          type: number
        - type: 'null'
        default: null
        description: Taper inwards from every edge of the above over this width.
        title: Apodise Deg
      holes:
        anyOf:
        - $ref: '#/$defs/Holes'
        - type: 'null'
        default: null
        description: Cut out sources.
      weight:
        anyOf:
        - enum:
          - hits
          - inverse_noise
          type: string
        - type: 'null'
        default: null
        description: Weight the pixels by the first map's hits, or by each of `data.maps`' own inverse noise variance.
        title: Weight
      times:
        default: []
        description: Other windows to multiply by.
        items:
          type: string
        title: Times
        type: array
      purify_b:
        default: false
        description: Purify the B modes. The window must fall smoothly to zero.
        title: Purify B
        type: boolean
      coupling:
        default: spherical
        description: The exact coupling matrix, or the flat-sky kernel for small patches.
        enum:
        - spherical
        - flat
        title: Coupling
        type: string
      estimator:
        default: pseudo
        description: Pseudo-spectra, or at low ell weights by the inverse covariance of each map, which need no taper.
        enum:
        - pseudo
        - optimal
        title: Estimator
        type: string
      optimal_lmax:
        anyOf:
        - minimum: 2
          type: integer
        - type: 'null'
        default: null
        description: The last multipole that is optimal. Pseudo-spectra take over above it. By default √(1000 / fsky), up
          to lmax.
        title: Optimal Lmax
      optimal_memory_gb:
        default: 12.0
        description: Optimal weights that would need more memory than this are refused.
        exclusiveMinimum: 0
        title: Optimal Memory Gb
        type: number
      polarisation:
        anyOf:
        - $ref: '#/$defs/WindowRecipe'
        - type: 'null'
        default: null
        description: A whole window, used for Q and U instead.
      maps:
        additionalProperties:
          $ref: '#/$defs/WindowRecipe'
        default: {}
        description: Whole windows by the label of a map, each used for that map instead. They may have a `polarisation`.
        title: Maps
        type: object
    title: WindowRecipe
    type: object
additionalProperties: false
description: One run.
properties:
  name:
    default: run
    description: Outputs go to `results/<name>/`.
    title: Name
    type: string
  seed:
    default: 1
    description: Seeds every random draw.
    minimum: 0
    title: Seed
    type: integer
  sky:
    $ref: '#/$defs/Sky'
    description: Pixels, multipoles, fields and theory.
  data:
    $ref: '#/$defs/Data'
    description: What is analysed.
  detectors:
    additionalProperties:
      $ref: '#/$defs/Detector'
    default: {}
    description: 'For time-ordered data. They are coadded into the map named `coadd`. Beside `focal_plane` they add to its
      rows

      or change them, by name or by pattern.'
    title: Detectors
    type: object
  correlated_noise:
    additionalProperties:
      $ref: '#/$defs/CorrelatedNoise'
    default: {}
    description: Noise that detectors share.
    title: Correlated Noise
    type: object
  atmosphere:
    anyOf:
    - $ref: '#/$defs/Atmosphere'
    - type: 'null'
    default: null
    description: Noise that detectors share by their separation. It needs sweeps at constant elevation.
  sign_flips:
    anyOf:
    - $ref: '#/$defs/SignFlips'
    - type: 'null'
    default: null
    description: 'Take the noise realisations from the data. The keys on noise then give only the weights, and any mock data.

      `{}` takes the defaults.'
  splits:
    additionalProperties:
      $ref: '#/$defs/Split'
    default: {}
    description: Further maps from parts of the time-ordered data, for cross-spectra and null tests.
    title: Splits
    type: object
  filters:
    default: []
    description: Applied in order, to the data and to every realisation. Those on maps come last.
    items:
      discriminator:
        mapping:
          azimuth_template: '#/$defs/AzimuthFilter'
          common_mode: '#/$defs/CommonModeFilter'
          demodulate: '#/$defs/DemodulationFilter'
          deproject: '#/$defs/DeprojectFilter'
          dipole: '#/$defs/MultipoleFilter'
          highpass: '#/$defs/PassFilter'
          hwp_synchronous: '#/$defs/PlateFilter'
          kspace: '#/$defs/KspaceFilter'
          lowpass: '#/$defs/PassFilter'
          monopole: '#/$defs/MultipoleFilter'
          notch: '#/$defs/NotchFilter'
          pair_difference: '#/$defs/PairFilter'
          plugin: '#/$defs/PluginFilter'
          polynomial: '#/$defs/PolynomialFilter'
          stripes: '#/$defs/StripesFilter'
        propertyName: kind
      oneOf:
      - $ref: '#/$defs/PassFilter'
      - $ref: '#/$defs/NotchFilter'
      - $ref: '#/$defs/PolynomialFilter'
      - $ref: '#/$defs/AzimuthFilter'
      - $ref: '#/$defs/CommonModeFilter'
      - $ref: '#/$defs/PairFilter'
      - $ref: '#/$defs/PlateFilter'
      - $ref: '#/$defs/DemodulationFilter'
      - $ref: '#/$defs/PluginFilter'
      - $ref: '#/$defs/KspaceFilter'
      - $ref: '#/$defs/MultipoleFilter'
      - $ref: '#/$defs/StripesFilter'
      - $ref: '#/$defs/DeprojectFilter'
    title: Filters
    type: array
  mapmaker:
    $ref: '#/$defs/Mapmaker'
    description: How samples become maps.
  focal_plane:
    anyOf:
    - $ref: '#/$defs/FocalPlane'
    - type: 'null'
    default: null
    description: Detectors from a table, in place of `detectors` or beside them.
  windows:
    additionalProperties:
      $ref: '#/$defs/WindowRecipe'
    description: 'Sky windows by name. By default `observed`: all observed pixels, with weight 1.'
    minProperties: 1
    title: Windows
    type: object
  binnings:
    additionalProperties:
      $ref: '#/$defs/Binning'
    default: {}
    description: 'Binnings by name. By default `default`: about 20 equal bins.'
    title: Binnings
    type: object
  monte_carlo:
    $ref: '#/$defs/MonteCarlo'
    description: The realisations.
  shares:
    anyOf:
    - $ref: '#/$defs/Shares'
    - type: 'null'
    default: null
    description: How time-ordered data are cut among jobs. By default they are once they are large.
  observation_matrix:
    $ref: '#/$defs/Matrix'
    description: 'For time-ordered data: one matrix in place of the samples, for every simulated sky.'
  transfer:
    $ref: '#/$defs/Transfer'
    description: The transfer function's solver.
  covariance:
    $ref: '#/$defs/Covariance'
    description: Where the errors come from.
  fits:
    additionalProperties:
      $ref: '#/$defs/FitRecipe'
    default: {}
    description: Fits of parameters to the bandpowers, by name. Each goes to `results/<name>/fits/<fit>/`.
    title: Fits
    type: object
required:
- sky
- data
title: Config
type: object
