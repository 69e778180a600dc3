# The inputs that several rules share, by the kind of data.

# For data that are maps.
MAP_FILES = supplied([each.files for each in MAPS])
MATRIX_FILES = supplied([each.observation_matrix for each in MAPS])

# For time-ordered data, measured or mock.
MOCK = CONFIG.data.simulate
GLS = CONFIG.mapmaker.kind == "gls"
FLIPS = CONFIG.sign_flips
HAS_SIBLINGS = of_request(lambda request: request.siblings)
DETECTOR_NOISE = [each.noise for each in CONFIG.detectors.values()], CONFIG.correlated_noise
SOURCE_OF_SAMPLES = (CONFIG.mock_spectrum, CONFIG.behaviours(actual=True)) if MOCK else CONFIG.data.tod
SOURCE_OF_POINTING = MOCK.scan if MOCK else CONFIG.data.tod
PROCESSING = supplied(CONFIG.filters, DETECTOR_NOISE)
BY_MATRIX = of_request(lambda request: request.matrix.serves_skies)
BY_SAMPLES = of_request(lambda request: not request.matrix.serves_skies)
MOST_MATRIX_PIXELS = of_request(lambda request: request.matrix.most_pixels)

# What `Source.observation` needs, besides the sky and the coverage.
OBSERVATION_INPUTS = dict(
    matrix_files=MATRIX_FILES,
    matrix=uses(MATRIX, when=CONFIG.maps_need_matrices and not CONFIG.matrix_obstacle),
)


def weights_for(kind=None):
    """The optimal weights of the job's window, if it gives those to realisations of a `kind`, by default the job's."""

    def are_given(request, wildcards):
        return wildcards["window"] in request.config.weighted_windows(kind or wildcards["kind"])

    return uses(OPTIMAL, when=Deferred(are_given))


def summed(store, **wildcards):
    """The shares' stores that a job on all the data adds up. No result depends on how the data are cut."""
    return reads(store, share=shares.ALL_PARTS, **wildcards)


def stream_inputs(sums):
    """The inputs of a job that maps all the samples. Of data in shares it adds up `sums`, but GLS needs them whole."""
    return dict(
        pointing=reads(POINTING),
        shares=sums.unless(GLS),
        pointing_shares=reads(SHARE_POINTING, share=shares.EACH_SHARE, when=GLS),
        processing=PROCESSING,
    )


def realisation_inputs(kind):
    """The inputs that every kind has, after those that shape its own numbers."""
    inputs = {}
    # A job that keeps no maps measures them at once. The user's own simulations must cover every window.
    needs_windows = not STORE_MAPS or any(map(CONFIG.supplies, SUPPLIED))
    inputs["coupling"] = uses_if(not STORE_MAPS, COUPLING, window=WINDOWS, when=needs_windows)
    inputs["optimal"] = uses(OPTIMAL, window=CONFIG.weighted_windows(kind), when=not STORE_MAPS)
    inputs["validated"] = reads(VALIDATED)
    if kind == "noise":  # that from sign flips is made of the data's own sums, and of no share's
        inputs |= stream_inputs(summed(SHARE_REALISATIONS, kind=kind).unless(FLIPS))
    else:
        inputs |= stream_inputs(summed(SHARE_REALISATIONS, kind=kind, when=BY_SAMPLES))
    inputs["matrix"] = reads(MATRIX, when=kind != "noise" and BY_MATRIX)
    adds_noise = CONFIG.has_noise and CONFIG.draws_noise(kind) and kind != "noise"
    inputs["added_noise"] = reads(ADDED_NOISE, when=adds_noise and BY_MATRIX)
    if kind not in NOISELESS:
        inputs["data"] = uses(DATA_MAPS, when=FLIPS)
        inputs["siblings"] = reads(SIBLINGS, when=of_request(lambda request: request.has_families(kind)))
    if kind != "noise":
        inputs["matrix_files"] = MATRIX_FILES
    if kind in SUPPLIED:
        lists = [patterns for each in MAPS for patterns in each.simulations.lists(CONFIG.source_of(kind))]
        inputs["simulations"] = supplied(*lists, per_realisation=True)
    return inputs
