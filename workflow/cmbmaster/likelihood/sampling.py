"""Samples of a posterior by emcee, and the test of their convergence."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cmbmaster.likelihood.proposals import Proposal

WALKERS = 128
LEAST_LENGTH = 20.0  # of each walker's chain, in autocorrelation times
MOST_DRIFT = 0.15  # between the halves of the chain, in σ. Chance gives 0.04
_BURN_IN = 0.3  # of the chain
_LEAST_ROUND = 25  # steps between two tests


@dataclass(frozen=True)
class Convergence:
    """How well a chain has converged, after the first 30% is dropped. Each figure is that of its worst parameter.

    Attributes
    ----------
    walkers, steps
        The size of the chain that is kept.
    autocorrelation_steps
        The integrated autocorrelation time, from the scatter between the walkers' means.
    drift_sigma
        How far the mean or the standard deviation of the chain's second half is from that of its first.
    slowest
        The name of the parameter with the longest autocorrelation time.
    wanted
        The number of independent samples that was asked for.
    """

    walkers: int
    steps: int
    autocorrelation_steps: float
    drift_sigma: float
    slowest: str
    wanted: int

    @property
    def independent_samples(self) -> float:
        """The number of independent samples that the chain is worth."""
        return self.walkers * self.steps / self.autocorrelation_steps

    @property
    def converged(self) -> bool:
        """Whether each walker ran for 20 autocorrelation times, the samples suffice, and the drift is under 0.15 σ."""
        is_long = self.steps >= LEAST_LENGTH * self.autocorrelation_steps and self.independent_samples >= self.wanted
        return is_long and self.drift_sigma < MOST_DRIFT

    def __str__(self) -> str:
        return (
            f"{self.walkers} walkers ran for {self.steps / self.autocorrelation_steps:.0f} autocorrelation times of "
            f"{self.slowest} ({LEAST_LENGTH:.0f} are needed), which gives {self.independent_samples:.0f} independent "
            f"samples ({self.wanted}), and the chain's halves differ by {self.drift_sigma:.2f} σ ({MOST_DRIFT})"
        )


def convergence_of(chain: NDArray, names: tuple[str, ...], wanted: int) -> Convergence:
    """The convergence of a `chain` (step, walker, parameter) of the parameters with these `names`."""
    steps, walkers, _ = chain.shape
    error = np.maximum(chain.std(axis=(0, 1)), 1e-300)
    times = np.maximum(steps * (chain.mean(axis=0).std(axis=0, ddof=1) / error) ** 2, 1)
    first, second = ([half.mean(axis=(0, 1)), half.std(axis=(0, 1))] for half in np.array_split(chain, 2))
    drift = np.abs(np.subtract(first, second)) / error
    return Convergence(walkers, steps, float(times.max()), float(drift.max()), names[times.argmax()], wanted)


def sample(
    log_posterior: Callable[[NDArray], NDArray], first: Proposal, *, seed: int, wanted: int, most_steps: int
) -> tuple[NDArray, NDArray, Convergence]:
    """Run a chain until it has converged with the `wanted` number of independent samples, or for `most_steps`.

    The walkers start from the proposal `first`. Half the moves are those of differential evolution. The others are
    independent draws from a proposal that is fitted to the chain before each round. The rounds grow longer.

    The walkers move in the square root of each parameter that is flat from 0 up. An amplitude that is not detected
    has a long tail, which its root does not.

    Returns the thinned points (sample, parameter), their `log_posterior` (sample,) and the chain's convergence.
    """
    import emcee

    parameters = first.parameters
    walkers = max(WALKERS, 4 * len(parameters))
    random = np.random.RandomState(np.random.MT19937(seed))  # emcee takes no other kind
    rooted = (parameters.lower == 0) & (parameters.upper == np.inf) & ~parameters.gaussian

    def points_at(places: NDArray) -> NDArray:
        return np.where(rooted, places * np.abs(places), places)

    def log_jacobian(places: NDArray) -> NDArray:
        return np.log(np.maximum(places[..., rooted], 1e-300)).sum(axis=-1)

    def log_density_of(places: NDArray) -> NDArray:
        return log_posterior(points_at(places)) + log_jacobian(places)

    def independent(points: NDArray, generator: Any) -> tuple[NDArray, NDArray]:
        drawn, log_density = proposal.draw(generator.random_sample((1, *points.shape)))
        return drawn[0], proposal.log_density(points[None])[0] - log_density[0]

    # The walkers start at the best of many draws, as their weights and chance rank them.
    drawn, log_density = first.draw(random.random_sample((1, 8 * walkers, len(parameters))))
    ranks = log_posterior(drawn[0]) - log_density[0] + random.gumbel(size=8 * walkers)
    places = drawn[0, np.argsort(-ranks)[:walkers]]
    places[:, rooted] **= 0.5
    state = emcee.State(places, random_state=random.get_state())

    moves = [emcee.moves.MHMove(independent), emcee.moves.DEMove()]
    sampler = emcee.EnsembleSampler(walkers, len(parameters), log_density_of, moves=moves, vectorize=True)
    while True:
        proposal = Proposal(parameters, places.mean(axis=0)[None], np.atleast_2d(np.cov(places.T))[None])
        steps = min(max(_LEAST_ROUND, sampler.iteration // 5), most_steps - sampler.iteration)
        with np.errstate(invalid="ignore"):  # a walker may start where there is no posterior
            state = sampler.run_mcmc(state, steps, skip_initial_state_check=True)
        dropped = int(_BURN_IN * sampler.iteration)
        chain = sampler.get_chain(discard=dropped)
        convergence = convergence_of(points_at(chain), parameters.names, wanted)
        if convergence.converged or sampler.iteration >= most_steps:
            break
        places = chain.reshape(-1, len(parameters))

    kept = {"discard": dropped, "thin": max(1, int(convergence.autocorrelation_steps / 4)), "flat": True}
    places = sampler.get_chain(**kept)
    return points_at(places), sampler.get_log_prob(**kept) - log_jacobian(places), convergence
