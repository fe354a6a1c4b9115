# A table with one row for each band of k.
data:
# Its effective redshift.
z:
# One of gv, gv_octupole, vv and vv_monopole, or a list of them.
spectrum: gv
# The names or numbers of its columns: k_min and k_max (or k), value, error and template.
columns:
# A matrix over all the table's values. Without one, the errors are taken as independent.
covariance:
# The number of simulations that the covariance was estimated from, if it was.
n_simulations:
# The matrix from the theory to the table's values, or "identity".
window:
# The k and the spectra of that matrix's columns, if they are not the table's own.
window_k:
window_spectra:
# The model that the template holds: b_v, bias, distortions and sigma_z.
template_at:
# Mpc or Mpc/h, and c or km/s, unless the table's header states them.
length_unit:
velocity_unit:
# Whether the values include the factor 2l + 1 of each velocity.
multipole_factor:
# -1 if the table's P_gv has the opposite sign to ours, which is positive.
sign: 1
# The white noise N in P_vv, in the table's units. The parameter noise_scale multiplies it.
noise:
# Only the bands between these are fitted. They are in the table's unit.
k_min:
k_max:
# The prefix of the VelocityTheory to use.
prefix: ""
# Filled in automatically; it stops a chain from resuming with other data.
checksum:
speed: 3000
stop_at_error: true
