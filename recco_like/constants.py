"""Physical constants and fixed ranges. Units are Mpc and solar masses without h, c = 1, dT/T."""

import math

from astropy import constants as si

SPEED_OF_LIGHT: float = si.c.value / 1e3  # km/s
MPC: float = 1e6 * si.pc.value  # m
SOLAR_MASS: float = si.M_sun.value  # kg
NEWTON: float = si.G.value  # SI
PROTON_MASS: float = si.m_p.value  # kg
THOMSON: float = si.sigma_T.value  # m^2
ELECTRON_ENERGY: float = si.m_e.value * si.c.value**2  # J
KELVIN_PER_GHZ: float = 1e9 * si.h.value / si.k_B.value
T_CMB = 2.7255  # K
MICROKELVIN = 1e-6 / T_CMB  # one µK in dT/T
ARCMIN = math.pi / 10800
DELTA_C = 1.686

#: Critical density over H^2, in solar masses per Mpc^3 with H in 1/Mpc: 3c²/8πG.
CRITICAL_DENSITY: float = 3 * si.c.value**2 * MPC / (8 * math.pi * NEWTON * SOLAR_MASS)

#: 2 (k T_CMB)³ / (h c)², the scale of the CMB's intensity, in Jy/sr.
CMB_INTENSITY: float = 2e26 * (si.k_B.value * T_CMB) ** 3 / (si.h.value * si.c.value) ** 2

#: The light cone ends at this redshift.
Z_TOP = 7.0
