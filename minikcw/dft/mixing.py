"""Pulay's mixing of densities."""

import numpy as np

from minikcw.units import Array


class PulayMixer:
    """Proposes the combination of past densities whose residual is smallest in the norm Σ_G metric·|R_G|²."""

    def __init__(self, metric: Array, step: float = 0.7, memory: int = 10) -> None:
        self.root_metric, self.step, self.memory = np.sqrt(metric), step, memory
        self.proposals: list[Array] = []
        self.residuals: list[Array] = []

    def __call__(self, density_in: Array, density_out: Array) -> Array:
        residual = density_out - density_in
        self.proposals = [*self.proposals, density_in + self.step * residual][-self.memory :]
        self.residuals = [*self.residuals, (self.root_metric * residual).ravel().view(float)][-self.memory :]
        residuals = np.array(self.residuals)
        gram = residuals @ residuals.T
        scale = 1 / np.sqrt(gram.diagonal())
        weights = scale * np.linalg.lstsq(gram * scale * scale[:, None], scale, rcond=1e-12)[0]
        return np.tensordot(weights / weights.sum(), self.proposals, axes=1)
