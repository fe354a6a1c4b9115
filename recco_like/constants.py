"""Physical constants and fixed ranges. Units are Mpc and solar masses without h, c = 1, dT/T."""

import math

SPEED_OF_LIGHT = 299792.458  # km/s
MPC = 3.0856776e22  # m
SOLAR_MASS = 1.98841e30  # kg
NEWTON = 6.6743e-11  # SI
PROTON_MASS = 1.672622e-27  # kg
THOMSON = 6.652459e-29  # m^2
ELECTRON_ENERGY = 8.187106e-14  # J
KELVIN_PER_GHZ = 0.04799243
T_CMB = 2.7255  # K
MICROKELVIN = 1e-6 / T_CMB  # one µK in dT/T
ARCMIN = math.pi / 10800
DELTA_C = 1.686

#: Critical density over H^2, in solar masses per Mpc^3 with H in 1/Mpc.
CRITICAL_DENSITY = 2.77536627e11 * (SPEED_OF_LIGHT / 100) ** 2

#: The light cone ends at this redshift.
Z_TOP = 7.0
