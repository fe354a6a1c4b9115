"""Goodness of fit, component by component, calibrated with simulations."""

from dataclasses import dataclass

import numpy as np

from recco_like.numerics import Array


@dataclass(frozen=True, eq=False)
class FitReport:
    """The power of each principal component: in the data, the best fit, and simulations of it."""

    L: Array  #: (band,)
    counts: Array  #: (band,) modes
    measured: Array  #: (band, component)
    expected: Array  #: (band, component)
    simulated: Array  #: (simulation, band, component)

    @property
    def component_p_values(self) -> Array:
        """(component,) the share of simulations that fit as badly as the data, or worse."""
        return _share_above(self._deviance(self.simulated), self._deviance(self.measured))

    @property
    def p_value(self) -> float:
        """The same for all components together."""
        simulated, measured = (
            self._deviance(x).sum(axis=-1) for x in (self.simulated, self.measured)
        )
        return float(_share_above(simulated, measured))

    def _deviance(self, power: Array) -> Array:
        ratio = power / self.expected
        return self.counts @ (ratio - np.log(ratio) - 1)


def _share_above(simulated: Array, measured: Array) -> Array:
    return (1 + np.sum(simulated >= measured, axis=0)) / (1 + len(simulated))
