# The primordial amplitude from the demo's bandpowers, with all else fixed at the demo's input.
# Run the demo, then:  cobaya-run examples/cobaya/amplitude.yaml
likelihood:
  cmbmaster.likelihood.cobaya.Master:
    bandpowers: results/demo/bandpowers/tophat/dl50/bandpowers.zarr
    form: lognormal

theory:
  camb:
    path: global
    extra_args: {lmax: 1000, lens_potential_accuracy: 1}

params:
  As:
    prior: {min: 1.0e-9, max: 3.0e-9}
    ref: 2.0e-9 # CAMB's default, which the demo's sky has
    proposal: 5.0e-11
    latex: A_\mathrm{s}
  H0: 82
  ombh2: 0.03
  omch2: 0.172
  ns: 0.975

sampler:
  mcmc: {Rminus1_stop: 0.05}

output: results/demo-chains/amplitude
