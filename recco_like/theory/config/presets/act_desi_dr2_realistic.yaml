# ACT DR6 at 90 and 150 GHz x the spectroscopic LRGs of DESI DR2. Start a fit of real data from here.
# docs/nuisances.md gives the reason for each choice.
base: act_desi_dr2_lrg
channels: [90, 150]
# ACT's own analyses mask sources above 15 mJy. Set the cut to that of your map.
foregrounds: [tsz, cib, radio]
radio_flux_cut: 15
channel_foregrounds: true
# Assumed: that the beams' widths are known to 1%.
beam_error: 0.01
# From benchmarks/fit_act_desi.py, with the diffuse gas.
gas_diffuse: true
gas_log_Mc: 15.16
gas_theta: 1.57
own_loops: true
# DESI's weights have already corrected the galaxies, so no calibration pattern is assumed.
cal_variance: 0.0
