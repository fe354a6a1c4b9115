"""Makes chains/reference from a run of yaml/so_lsst.yaml, and compares it with the forecast.

python benchmarks/reference_chain.py
"""

import shutil
from pathlib import Path

import numpy as np

from recco_like.cli import main
from recco_like.cobaya.chains import Chain

BURN_IN, THIN = 0.05, 3
SOURCE, TARGET, COVMAT = Path("chains"), Path("chains/reference"), Path("data/so_lsst.covmat")

if __name__ == "__main__":
    TARGET.mkdir(exist_ok=True)
    shutil.copy(SOURCE / "so_lsst.updated.yaml", TARGET)
    for path in SOURCE.glob("so_lsst.[0-9]*.txt"):
        rows = np.loadtxt(path)
        rows = np.repeat(rows, rows[:, 0].astype(int), axis=0)
        rows = rows[round(BURN_IN * len(rows)) :: THIN]
        rows[:, 0] = 1
        header = " ".join(path.read_text().partition("\n")[0].split()[1:])
        np.savetxt(TARGET / path.name, rows, fmt="%.9g", header=header)
    main(["plot", str(TARGET / "so_lsst"), "--burn-in", "0", "--overwrite"])

    samples, names = (
        Chain(TARGET / "so_lsst", 0).samples,
        COVMAT.read_text().split("\n")[0].split()[1:],
    )
    print(f"R-1 = {samples.getGelmanRubin(nparam=len(names)):.3f}")
    for name, sigma in zip(names, np.sqrt(np.diag(np.loadtxt(COVMAT))), strict=True):
        print(f"| `{name}` | {samples.std(name):.3g} | {sigma:.3g} |")
