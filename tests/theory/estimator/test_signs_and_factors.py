"""Signs and factors that cancel wherever both sides of a comparison come from our own fields."""

from dataclasses import replace

import numpy as np
import pytest

from recco_like.theory.estimator.coupling import COUPLINGS
from recco_like.theory.estimator.wigner import full_sums
from recco_like.theory.spectra.fields import tsz_spectrum


def test_the_tsz_is_a_decrement_below_217_ghz(small):
    np.testing.assert_allclose(tsz_spectrum(np.array([1, 217.5])), [-2, 0], atol=2e-3)
    cross = small.spectrum("tsz", "galaxies")[1000, :, 0]
    assert ((cross < 0) == (small.experiment.bands.frequency < 217.5)).all()


def test_the_moving_lens_follows_from_poissons_equation(small):
    """dT/T = -2 ∫ v · ∇Ψ dχ, and -k² Ψ = (3/2) Ω H0² (1 + z) δ."""
    ell, fields, p = 1500, small.engine.fiducial.sky.fields, small.experiment
    cone, edges = fields.cone, small.predict(1).z_edges
    z = np.linspace(edges[0], edges[1], 40)
    chi = cone.cosmology.chi(z)
    k = (ell + 0.5) / chi
    depth = 1.5 * (p.ombh2 + p.omch2) / 2997.92458**2 * (1 + z) / k**2
    window = np.interp(z, cone.grid.z, fields.samples.windows[0] / cone.dchi)
    integrand = 2 * depth / chi * window * small.power("matter", "galaxies", k, z).diagonal()
    expected = np.trapezoid(integrand / chi**2, chi) / np.ptp(chi)
    found = small.spectrum("moving_lens", "galaxies")[ell, 0, 0]
    assert found == pytest.approx(expected, rel=0.01, abs=0)


@pytest.mark.parametrize("field", COUPLINGS)
def test_n0_is_that_of_the_full_sums_for_maps_that_are_half_correlated(small, field):
    base, coupling, L = small.engine.fiducial.estimator, COUPLINGS[field], 4
    cross = 0.5 * np.sqrt(base.spectra.temperature[:, None] * base.spectra.galaxy_auto)
    spectra = replace(base.spectra, cross=cross)
    estimator = replace(base, coupling=coupling, spectra=spectra, ell_min=300)
    n0 = np.diag(estimator.noise(spectra)) / coupling.gradient_power(L)
    information = full_sums(estimator, L, every_ell=True).information
    np.testing.assert_allclose(n0 * information, 1, rtol=0.02)
