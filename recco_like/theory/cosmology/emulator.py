"""The linear power of the `emu-pk` network (J. Comparat; BSD licence, weights in its wheel).

Its weights are evaluated with NumPy: that needs no JAX, and is smooth in double precision.
"""

from collections.abc import Mapping
from functools import cache
from importlib.util import find_spec
from pathlib import Path

import numpy as np
from scipy.special import expit

from recco_like.errors import InputError
from recco_like.numerics import Array, interpolate_rows

#: What the network was trained on, with CAMB's names.
RANGES = {
    "ombh2": (0.017, 0.028),
    "omch2": (0.05, 0.3),
    "H0": (55.0, 85.0),
    "mnu": (0.0, 0.6),
    "w": (-1.5, -0.5),
    "wa": (-1.0, 0.6),
}
Z_MAX = 5.0

_FORM = {
    "params_order": "omega_b omega_cdm h sum_mnu w0 wa Omega_k nu_r1 nu_r2 z",
    "target_form": "reduced",
    "output_form": "direct",
    "z_var": "log10_1pz",
}


def ln_power(point: Mapping[str, float], k: Array, z: Array) -> Array:
    """ln P of cold and of all matter, (2, z, k), for a fixed scale-invariant primordial spectrum.

    `point` has the names of `RANGES`, and "lightest" and "middle", the shares of two neutrinos in
    mnu. k is in 1/Mpc and P in Mpc³. Below the network's first wavenumber P goes as k.
    The layers are those of Spurio Mancini et al. (arXiv:2106.03846):

        x ← [γ + (1 - γ) / (1 + exp(-β y))] y,    y = x W + b
    """
    net = weights()
    h = point["H0"] / 100
    curvature = 0.0
    inputs = [point["ombh2"], point["omch2"], h, point["mnu"], point["w"], point["wa"], curvature]
    inputs += [point["lightest"], point["middle"]]
    x = np.column_stack([np.tile(inputs, (z.size, 1)), np.log10(1 + z)])
    x = (x - net["x_mean"]) / net["x_std"]
    last = int(net["n_layers"]) - 1
    for layer in range(last):
        y = x @ net[f"W{layer}"] + net[f"b{layer}"]
        gamma = net[f"gamma{layer}"]
        x = y * (gamma + (1 - gamma) * expit(net[f"beta{layer}"] * y))
    total, cold = np.split(x @ net[f"W{last}"] + net[f"b{last}"], 2, axis=1)
    table = np.array(
        [
            cold * net["feat_std_cb"] + net["feat_mean_cb"],
            total * net["feat_std_m"] + net["feat_mean_m"],
        ]
    )
    # The network works in Mpc/h.
    ln_k = np.log(k / h)
    below = np.minimum(ln_k - net["lnk"][0], 0)
    return interpolate_rows(table, net["lnk"], ln_k) + below - 3 * np.log(h)


@cache
def weights() -> dict[str, Array]:
    """The network, if it is installed and has the form that `ln_power` evaluates."""
    spec = find_spec("emu_pk")
    if spec is None or spec.origin is None:
        raise InputError("the fast cosmology needs emu-pk: pip install 'recco_like[fast]'")
    path = Path(spec.origin).parent / "data" / "emu_pk_mlp.npz"
    net = {}
    if path.is_file():
        with np.load(path, allow_pickle=False) as file:
            net = dict(file)
    if any(" ".join(np.ravel(net.get(name, ""))) != form for name, form in _FORM.items()):
        raise InputError(f"{path}: not the network that we know; pip install 'emu-pk==2.1.*'")
    return {name: array.astype(float) for name, array in net.items() if array.dtype.kind in "fi"}
