"""The gas against hydrodynamical simulations

Foreman et al. 2019 (arXiv:1910.03597) give the cross spectrum of baryons and dark matter at z = 1
in BAHAMAS and IllustrisTNG, and the power of their gravity-only twins. The ratio is compared with
our P_em / P_mm, in the cosmology of `act_desi_lrg_realistic`, for k = 0.3 to 3/Mpc. `gas_log_Mc`
and `gas_theta` are fitted to each simulation. Their baryons include the stars, which adds power.
Stars are about a tenth of the baryons, so each fit must be good to 10%. The simulations are listed
by rising feedback, so each must need a higher Mc than the last.
The full run also draws the figure of [the gas](gas.md).
"""

from pathlib import Path

import numpy as np
from common import Figure, outside
from scipy.optimize import least_squares

from recco_like import Experiment, Model
from recco_like.plots.style import panels, save

#: The file's stem, that of the gravity-only twin, and h.
SIMULATIONS = {
    "TNG300": ("TNG300-1", "TNG_DM300-1", 0.6774),
    "BAHAMAS, weak feedback": ("Bahamas_lowAGN", "Bahamas_DM2", 0.7),
    "BAHAMAS": ("Bahamas", "Bahamas_DM2", 0.7),
    "BAHAMAS, strong feedback": ("Bahamas_hiAGN", "Bahamas_DM2", 0.7),
}
K = np.geomspace(0.1, 5, 35)
FITTED = (K > 0.3) & (K < 3)


def simulated(stem, twin, h):
    cross = f"{stem}_delta_dm_2048_z1.0_cross_{stem}_delta_b_2048_z1.0"
    names = (cross, f"{twin}_delta_m_2048_z1.0_ps")
    (k, top, _), (_, bottom, _) = (np.loadtxt(outside(f"hydro/{x}_kf_0.5kf.dat")).T for x in names)
    return np.interp(K, k * h, top / bottom)


def measure(quick):
    keys = {"cluster_mass_cut": None, "ell_max": 200}
    model = Model(Experiment.load("act_desi_lrg_realistic", **keys))
    matter = model.power("matter", "matter", K, 1)

    def ours(**parameters):
        return model.power("electrons", "matter", K, 1, **parameters) / matter

    def misfit(x, ratio):
        return (ours(gas_log_Mc=x[0], gas_theta=x[1]) / ratio - 1)[FITTED]

    figure, (axis,) = panels(1, 1)
    stacks = ours()
    at_one = np.argmin(np.abs(K - 1))
    previous_log_Mc = 11.0
    for name, files in SIMULATIONS.items():
        ratio = simulated(*files)
        fit = least_squares(misfit, [13, 3], bounds=([8, 0.5], [18, 10]), args=(ratio,))
        yield Figure(
            f"{name}: log Mc, with θ = {fit.x[1]:.1f}", fit.x[0], low=previous_log_Mc + 0.1
        )
        previous_log_Mc = fit.x[0]
        yield Figure(f"{name}: largest error of that fit (%)", 100 * np.abs(fit.fun).max(), high=10)
        yield Figure(f"{name}: ratio at k = 1/Mpc", ratio[at_one])
        axis.plot(K, ratio, lw=1, label=name)
    yield Figure("The gas that fits the ACT × DESI stacks: ratio at k = 1/Mpc", stacks[at_one])
    axis.plot(K, ours(gas_log_Mc=8), "k:", label="Battaglia's gas")
    axis.plot(K, stacks, "k", lw=2, label="fit to ACT × DESI stacks")
    axis.set(xscale="log", xlabel="comoving $k$ [1/Mpc]", xlim=K[[0, -1]], ylim=(0, 1.05))
    axis.set(ylabel="gas × matter, over matter × matter", title="z = 1")
    axis.set_xticks([0.1, 0.3, 1, 3], ["0.1", "0.3", "1", "3"])
    axis.tick_params(which="minor", labelbottom=False)
    axis.legend(fontsize="small", loc="lower left")
    if not quick:
        save(
            figure, Path(__file__).parents[1] / "docs" / "images" / "gas_hydro.png", overwrite=True
        )
