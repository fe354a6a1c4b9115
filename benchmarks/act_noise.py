"""The temperature's power at 90 and 150 GHz, against ACT's

Real data. First, our foregrounds at ℓ = 3000 are compared with the best fit of ACT DR6
(arXiv:2503.14452), evaluated at 98 and 150 GHz with its own spectra. Second, the noise of a real
reconstruction, ACT DR5 × BOSS CMASS, is compared with what our temperature power gives through that
analysis's filter. Its P_vv is averaged over k > 0.02/Mpc, where it is white. Those numbers were
read off the plots of a public notebook, and are not a published result. The cross spectrum of the
two channels has no instrumental noise, so it tests the sky alone. The sources' flux cut in those
maps is not known: 100 mJy is that of ACT DR4's wide fields.
"""

import numpy as np
from common import Figure, near, outside

from recco_like import Experiment, Model
from recco_like.constants import KELVIN_PER_GHZ, MICROKELVIN
from recco_like.numerics import diagonals, outer_products
from recco_like.theory.halos.galaxy_light import jansky_per_sr
from recco_like.theory.spectra.fields import tsz_spectrum
from recco_like.theory.spectra.halo_model import scattering_rate

PAIRS = {"90 × 90": (0, 0), "150 × 150": (1, 1), "90 × 150": (0, 1)}
ELL = np.arange(1500, 8001)
Z_CMASS = np.array(0.55)
WITH_RADIO = ["tsz", "cib", "radio"]


def act_model(**keys):
    """The sky of the realistic presets, with no cluster masked, in ACT's two channels."""
    keys |= {"channels": [90, 150], "ell_max": ELL[-1], "cluster_mass_cut": None}
    return Model(Experiment.load("act_desi_lrg_realistic", **keys)).engine.fiducial


def act_dr6_fit(frequency):
    """(channel, channel) D_3000 in µK² of the tSZ, the CIB, their correlation and radio sources."""

    def over_150(spectrum):
        return spectrum(frequency) / spectrum(np.array(150.0))

    tsz = over_150(tsz_spectrum)
    dust = over_150(lambda nu: nu**4.865 / np.expm1(KELVIN_PER_GHZ * nu / 9.6) / jansky_per_sr(nu))
    radio = over_150(lambda nu: nu**-0.757 / jansky_per_sr(nu))
    correlation = -0.064 * np.sqrt(3.50 * 3.81) * np.outer(tsz, dust)
    power = 3.50 * np.outer(tsz, tsz) + (7.65 + 3.81) * np.outer(dust, dust)
    return power + correlation + correlation.T + 2.89 * np.outer(radio, radio)


def white_velocity_power(fiducial, tt):
    """(channel, channel) P_vv = N / 3 in Mpc³, for the temperature power (ℓ, channel, channel).

    N = χ⁴ / K² ∫ ℓ dℓ/2π F_a F_b P_gg C^TT_ab / (R_a R_b),    R = ∫ ℓ dℓ/2π F P_ge

    K is the optical depth per Mpc, and F = P_ge / (P_gg C^TT) the filter.
    """
    chi = fiducial.cosmology.chi(Z_CMASS)
    ln_k, *ln_power = np.log(np.loadtxt(outside("act_dr5_cmass/filter.txt"))).T
    p_ge, p_gg = (np.exp(np.interp(np.log(ELL / chi), ln_k, column)) for column in ln_power)
    modes = ELL / (2 * np.pi)
    filters = (p_ge / p_gg)[:, None] / diagonals(tt)
    filters /= (modes * p_ge) @ filters
    variance = np.tensordot(modes * p_gg, outer_products(filters) * tt, 1)
    return variance * chi**4 / scattering_rate(fiducial.cosmology, Z_CMASS) ** 2 / 3


def noise_of_real_beams(fiducial):
    """(ℓ, channel, channel) the noise that is added if ACT DR5's beams replace the Gaussians."""
    beams = []
    for name in ("090", "150"):
        beam = np.loadtxt(outside(f"desi_act/act_planck_dr5.01_s08s18_f{name}_daynight_beam.txt"))
        beams.append(beam[ELL, 1] / beam[0, 1])
    gaussians = np.exp(-fiducial.experiment.bands.beam_exponent(ELL))
    return fiducial.sky.noise[ELL] * (outer_products(gaussians / np.transpose(beams)) - 1)


def measure(quick):
    without = act_model()
    masked = act_model(foregrounds=WITH_RADIO)
    fit = act_dr6_fit(masked.experiment.bands.frequency)
    to_d_ell = 3000 * 3001 / (2 * np.pi * MICROKELVIN**2)
    for name, pair in PAIRS.items():
        ratio = without.sky.foregrounds[3000][pair] * to_d_ell / fit[pair]
        yield Figure(f"Foregrounds over ACT DR6's, {name}, without radio sources", ratio)
        ratio = masked.sky.foregrounds[3000][pair] * to_d_ell / fit[pair]
        yield near(f"Foregrounds over ACT DR6's, {name}", ratio, 1, 0.25)

    table = np.loadtxt(outside("act_dr5_cmass/pvv.txt"))
    measured = table[table[:, 0] > 0.02][:, [2, 5, 8]].mean(axis=0)
    unmasked = act_model(foregrounds=WITH_RADIO, radio_flux_cut=100)
    bright = unmasked.sky.spectra.tt[ELL]
    powers = {
        "no radio sources": without.sky.spectra.tt[ELL],
        "sources to 15 mJy": masked.sky.spectra.tt[ELL],
        "sources to 100 mJy": bright,
        "sources to 100 mJy and DR5's beams": bright + noise_of_real_beams(unmasked),
    }
    for label, tt in powers.items():
        predicted = white_velocity_power(without, tt)
        for (name, pair), value in zip(PAIRS.items(), measured, strict=True):
            title = f"CMASS noise over ours, {name}, {label}"
            if "100 mJy" in label:
                # The depth of DR5 on this patch is not that of DR6, and our 1/f noise is assumed.
                yield Figure(title, value / predicted[pair], low=2 / 3, high=3 / 2)
            else:
                yield Figure(title, value / predicted[pair])
