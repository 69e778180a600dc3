"""What a failed check tells the user to do. The workflow names config keys, and the library names arguments."""

from collections.abc import Mapping
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Advice:
    """The words of the checks that depend on how the analysis was asked for. Fields in braces are filled in."""

    # Maps
    dipole: str
    aliasing: str
    map_beyond_lmax: str
    uneven_noise: str  # of splits whose noise was given no shape
    wrong_noise_shape: str
    units: str

    # The data against the model
    theory: str  # what the theory is called
    noise_keys: str  # where the noise is given
    leaked_power: str
    other_than_noise: str
    fiducial_name: str  # of the check
    far_fiducial: str
    few_modes: str
    bands_beyond_lmax: str

    # Errors and realisations
    papers_errors: str
    hybrid: str
    bias: str
    biased_response: str  # follows `bias` if realisations measured the response
    ranges: str  # what sets the number of their draws
    more_realisations: Mapping[str, str]  # by their kind


WORKFLOW = Advice(
    dipole="Remove them with filters: [{kind: dipole}].",
    aliasing="Stop the bins sooner, or raise sky.nside.",
    map_beyond_lmax="Raise sky.lmax, stop the bins sooner, taper the window with apodise_deg, or give the map's noise.",
    uneven_noise="Give data.maps.{name}.noise: {{hits: ...}}",
    wrong_noise_shape="Check that file",
    units="check the units of both (K, mK, uK) and whether the spectrum is Dl or Cl.",
    theory="sky.spectrum",
    noise_keys="data.maps.<map>.noise or simulations.noise, or detectors.<name>.noise",
    leaked_power=(
        "remove the monopole and dipole with filters: [{kind: dipole}], check the beam, or taper the window with "
        "apodise_deg."
    ),
    other_than_noise="the beam or sky.pixel_window is wrong, or the sky has sources that sky.spectrum lacks.",
    fiducial_name="Fiducial sky",
    far_fiducial=(
        "It is far from the estimate in {count} bands: {worst}, so its error bar is too {size}. If the noise, the beam "
        "and the units are right, give a sky.spectrum nearer the data, or set monte_carlo.fiducial: estimate. If "
        "it is that already, stop the bins before the beam leaves no signal, or set it to theory."
    ),
    few_modes=(
        "Give a sky.spectrum nearer the data, with any foregrounds, or set monte_carlo.fiducial to theory or to a "
        "spectrum that you trust. It is fitted in the first window unless monte_carlo.fiducial.window names another. "
        "Otherwise start the bins higher, taper the window, and stop the bins before the beam leaves only leaked power."
    ),
    bands_beyond_lmax="Raise sky.lmax, stop the bins sooner, or apodise the window.",
    papers_errors="Set monte_carlo.signal_noise to get its true error, or taper the window with apodise_deg.",
    hybrid="Set covariance.kind: hybrid to correct them.",
    bias="Try wider bins or a smoother window.",
    biased_response=" If the response is at fault, give a sky.spectrum nearer the data, or more monte_carlo.ranges.",
    ranges="monte_carlo.ranges",
    more_realisations={
        kind: f"monte_carlo.{kind}: {{needed}}" for kind in ("signal", "noise", "signal_noise", "tilted")
    },
)

WORKSPACE = Advice(
    dipole="Pass remove='dipole'.",
    aliasing="Stop the edges sooner, or use a map of higher nside.",
    map_beyond_lmax="Raise lmax, stop the edges sooner, or set apodise_deg. For noise, give splits or rms_uk.",
    uneven_noise="Give the hits that the splits have",
    wrong_noise_shape="Give the hits that the splits have",
    units="check that the map is in µK or has its unit, and that the theory is C_ell in µK².",
    theory="the theory",
    noise_keys="rms_uk, which is the noise of a pixel before any processing",
    leaked_power="pass remove='dipole', check the beam, or taper the mask.",
    other_than_noise="the beam or pixel_window is wrong, or the sky has sources that the theory lacks.",
    fiducial_name="Theory",
    far_fiducial=(
        "It is far from the estimate in {count} bands, whose errors are therefore wrong: {worst}. Check that it is "
        "C_ell in µK², give the fields' noise and beams, or leave the theory out."
    ),
    few_modes="Give the workspace a theory, with any foregrounds, or start the edges higher.",
    bands_beyond_lmax="Raise lmax, stop the edges sooner, or set apodise_deg.",
    papers_errors="Ask for a covariance to get its true error, or set apodise_deg.",
    hybrid="Give the workspace 100 realisations and pass covariance='hybrid' to correct them.",
    bias="Check that they are skies of the theory, with the fields' beams, noise and processing.",
    biased_response="",
    ranges="simulations",
    more_realisations={
        "signal": "simulations={needed}",
        "noise": "simulations={needed}",
        "tilted": "simulations={needed}",
        "signal_noise": "give the workspace {needed} realisations",
    },
)

ESTIMATE = replace(
    WORKSPACE,
    map_beyond_lmax=(
        "Raise lmax, stop the edges sooner, or smooth the mask. For noise, use a Workspace, which subtracts it all."
    ),
)
