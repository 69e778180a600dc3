"""The compiled loop that draws white noise and runs a `RecursiveNoise` filter on it."""

import zlib
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from cmbmaster.numerics import box_muller
from cmbmaster.numerics.box_muller import STRIDE, fill_lanes
from cmbmaster.numerics.compiled import inline, kernel
from cmbmaster.numerics.simd import WIDTH, add_scaled, load, store, zeros

BLOCK = 64  # samples drawn at a time; the first block sets the states, so there can be no more poles than this
DRAWS_VERSION = zlib.crc32(Path(box_muller.__file__).read_bytes())  # ties the kernel's cache to the code it takes in


@inline
def _on_cache_line(size: int) -> NDArray:
    """Return float32 zeros (size,) that start on a cache line, so that no vector straddles two."""
    raw = np.zeros(size + WIDTH, np.float32)
    skip = (WIDTH - np.int64(raw.ctypes.data) // 4 % WIDTH) % WIDTH
    return raw[skip : skip + size]


@inline
def _filter_block(direct: np.float32, decays: NDArray, gains: NDArray, states: NDArray, block: NDArray) -> None:
    """Filter a block of white draws in place, four samples at a time, and advance the `states`.

    The decay joins the draw before the state does, or a slow one would be rounded away.
    """
    one = np.float32(1)
    for at in range(0, BLOCK * WIDTH, 4 * WIDTH):
        w0, w1 = load(block, at), load(block, at + WIDTH)
        w2, w3 = load(block, at + 2 * WIDTH), load(block, at + 3 * WIDTH)
        x0, x1 = add_scaled(zeros(), direct, w0), add_scaled(zeros(), direct, w1)
        x2, x3 = add_scaled(zeros(), direct, w2), add_scaled(zeros(), direct, w3)
        for pole in range(len(decays)):
            loss, gain, state = -decays[pole], gains[pole], load(states, pole * WIDTH)
            x0, state = add_scaled(x0, gain, state), add_scaled(state, one, add_scaled(w0, loss, state))
            x1, state = add_scaled(x1, gain, state), add_scaled(state, one, add_scaled(w1, loss, state))
            x2, state = add_scaled(x2, gain, state), add_scaled(state, one, add_scaled(w2, loss, state))
            x3, state = add_scaled(x3, gain, state), add_scaled(state, one, add_scaled(w3, loss, state))
            store(states, pole * WIDTH, state)
        store(block, at, x0)
        store(block, at + WIDTH, x1)
        store(block, at + 2 * WIDTH, x2)
        store(block, at + 3 * WIDTH, x3)


@kernel
def add_filtered(
    keys: NDArray, direct: np.float32, decays: NDArray, gains: NDArray, start: NDArray, base: NDArray, tod: NDArray
) -> None:
    """Fill `tod` (samples, WIDTH) with `base`, which may be itself, plus noise from up to WIDTH uint64 `keys`.

    `direct`, `decays`, `gains` and `start` are the attributes of a `RecursiveNoise`.
    """
    half = BLOCK // 2 * WIDTH
    counters = _on_cache_line(2 * half).view(np.uint64)
    words, radii, block = _on_cache_line(2 * half).view(np.int32), _on_cache_line(half), _on_cache_line(2 * half)
    for row in range(BLOCK // 2):
        for lane in range(len(keys)):
            counters[row * WIDTH + lane] = keys[lane] + np.uint64(row) * np.uint64(STRIDE)
    states = _on_cache_line(len(decays) * WIDTH)
    for first in range(-BLOCK, len(tod), BLOCK):
        fill_lanes(counters, words, radii, block)
        if first < 0:
            for pole in range(len(decays)):
                state = zeros()
                for other in range(pole + 1):
                    state = add_scaled(state, start[pole, other], load(block, other * WIDTH))
                store(states, pole * WIDTH, state)
            continue
        _filter_block(direct, decays, gains, states, block)
        for row in range(min(BLOCK, len(tod) - first)):
            at = (first + row) * WIDTH
            store(tod, at, add_scaled(load(base, at), np.float32(1), load(block, row * WIDTH)))


@kernel
def add_series(
    draws: NDArray, direct: np.float32, decays: NDArray, gains: NDArray, start: NDArray, base: NDArray, tod: NDArray
) -> None:
    """Do what `add_filtered` does, for one lane: `base` and `tod` are float32 (samples, 1).

    `draws` (n,) are that lane's white draws in their order: a BLOCK for the states, and then whole BLOCKs of samples.
    Here a vector holds WIDTH consecutive samples, which are linear in their draws and in the states before them.
    """
    poles = len(decays)
    chunks = (poles + WIDTH - 1) // WIDTH
    of_draw = np.zeros((WIDTH, WIDTH), np.float32)  # what each draw adds to each sample
    of_state = np.zeros((poles, WIDTH), np.float32)  # and each state
    feeds = np.zeros((chunks, WIDTH, WIDTH), np.float32)  # what each draw adds to each of the next states
    kept, states, impulse = np.empty(poles), np.zeros(poles), np.zeros(WIDTH + 1)
    impulse[0] = direct
    for pole in range(poles):
        kept[pole] = 1.0
        for lag in range(WIDTH):
            of_state[pole, lag] = gains[pole] * kept[pole]
            impulse[lag + 1] += gains[pole] * kept[pole]
            feeds[pole // WIDTH, WIDTH - 1 - lag, pole % WIDTH] = kept[pole]
            kept[pole] *= 1 - np.float64(decays[pole])
        for other in range(pole + 1):
            states[pole] += start[pole, other] * draws[other]
    for draw in range(WIDTH):
        for sample in range(draw, WIDTH):
            of_draw[draw, sample] = impulse[sample - draw]

    fed, made = np.zeros(chunks * WIDTH, np.float32), np.empty(len(draws) - BLOCK, np.float32)
    for first in range(0, len(made), WIDTH):
        white = draws[BLOCK + first : BLOCK + first + WIDTH]
        samples = zeros()
        for draw in range(WIDTH):
            samples = add_scaled(samples, white[draw], load(of_draw, draw * WIDTH))
        for chunk in range(chunks):
            total = zeros()
            for draw in range(WIDTH):
                total = add_scaled(total, white[draw], load(feeds, (chunk * WIDTH + draw) * WIDTH))
            store(fed, chunk * WIDTH, total)
        for pole in range(poles):
            samples = add_scaled(samples, np.float32(states[pole]), load(of_state, pole * WIDTH))
            states[pole] = kept[pole] * states[pole] + fed[pole]
        store(made, first, samples)
    for sample in range(len(tod)):
        tod[sample, 0] = base[sample, 0] + made[sample]
