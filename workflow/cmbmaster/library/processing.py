"""The response to the sky of a user's own processing, from pure T, E and B skies that pass through it."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from cmbmaster.config.analysis import Transfer
from cmbmaster.library.parts import Parts
from cmbmaster.numerics.draws import Seed
from cmbmaster.sky.probes import probe_amplitudes, probe_skies, te_correlation
from cmbmaster.spectra.components import outer
from cmbmaster.spectra.coupling import Coupling
from cmbmaster.spectra.pseudo import pseudo_spectra
from cmbmaster.spectra.response import Probes, Response, measure_response
from cmbmaster.spectra.windowed_field import WindowedField
from cmbmaster.sphere.transforms import Patch, alm_degrees


def measured_responses(
    parts: Sequence[Parts],
    fields: Sequence[WindowedField],
    couplings: dict[tuple[int, int], Coupling],
    cl: NDArray,
    count: int,
) -> tuple[Response, ...]:
    """One for each pair that has a coupling, from `count` realisations shaped like `cl` (theory spectrum, ell)."""
    ncomp, lmax = fields[0].ncomp, fields[0].lmax
    skies, sphere, degrees = probe_skies(cl), Patch.whole(fields[0].window.pixelisation), alm_degrees(lmax)
    spectra = np.empty((len(couplings), 2, count, ncomp**2, ncomp**2, lmax + 1), np.float32)
    for number in range(count):
        alm = skies.draw([Seed(0, "signal", number)], "sky").reshape(ncomp, ncomp, -1)
        processed, controls, first = [], [], None
        for part, field in zip(parts, fields, strict=True):
            maps = sphere.synthesise((alm * field.beam[:, degrees]).astype(np.complex64), lmax)
            first = maps if first is None else first
            controls.append(field.with_map(first[..., field.pixels], filtered=False))
            processed.append(field.with_map(np.array([_through(part, each) for each in maps])))
        for pair, (a, b) in zip(spectra, couplings, strict=True):
            for target, these in zip(pair[:, number], (processed, controls), strict=True):
                target[:] = pseudo_spectra(these[a], these[b]).reshape(target.shape)
    amplitudes, correlation = probe_amplitudes(cl), te_correlation(cl) if ncomp > 1 else None
    options = Transfer().model_dump(include={"form", "smoothing", "iterations"})
    return tuple(
        measure_response(
            Probes(coupling, amplitudes, correlation, control, fields[0].beam),
            pseudo,
            outer(fields[a].beam, fields[b].beam),
            **options,
        )
        for ((a, b), coupling), (pseudo, control) in zip(couplings.items(), spectra, strict=True)
    )


def _through(part: Parts, sky: NDArray) -> NDArray:
    """The user's function gets a copy, which it may change."""
    given, what = (
        part.images.shaped(np.squeeze(sky)) if part.images else np.squeeze(sky).copy(),
        "the map that `processing` returns",
    )
    return part.under_masks(part.whole(part.processing(given) if part.processing else given, what), what, [len(sky)])
