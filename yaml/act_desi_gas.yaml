# The gas around DESI's photometric LRGs, from the stacked kSZ signal of ACT DR6.
#   cobaya-run yaml/act_desi_gas.yaml && recco-like plot chains/act_desi_gas
# The four profiles are released with arXiv:2407.07152. Put them in data/desi_act; see docs/gas.md.
theory:
  camb:
  recco_like.VelocityTheory:
    experiment:
      base: act_desi_lrg_realistic
      # Published values of b_v are for weights that assume no ejection, over these multipoles.
      # So that response_i can be compared with them, the weights here assume the same.
      gas_log_Mc: 8
      ell_min: 2000
      # A stack needs none of these.
      cluster_mass_cut: null
      knots: null
      non_gaussian: false
      remote_dipole: false

likelihood:
  recco_like.StackedKSZLikelihood:
    data:
      - data/desi_act/photometric_profile_bin1.npz
      - data/desi_act/photometric_profile_bin2.npz
      - data/desi_act/photometric_profile_bin3.npz
      - data/desi_act/photometric_profile_bin4.npz
    beam: 1.6

params:
  H0: 67.36
  ombh2: 0.02237
  omch2: 0.1200
  mnu: 0.06
  tau: 0.0544
  As: 2.1e-9
  ns: 0.9649
  gas_log_Mc:
    prior: {min: 8, max: 18}
    ref: {dist: norm, loc: 15.2, scale: 0.1}
  gas_theta:
    prior: {min: 0.5, max: 10}
    ref: {dist: norm, loc: 1.55, scale: 0.1}
  # Within their priors, errors in dN/dz hardly move a stack.
  nz_shift_0: 0
  nz_shift_1: 0
  nz_shift_2: 0
  nz_shift_3: 0
  nz_stretch_0: 1
  nz_stretch_1: 1
  nz_stretch_2: 1
  nz_stretch_3: 1

sampler:
  # The posterior is an L-shaped ridge. The long tail of gas_theta needs some 20 steps for each
  # effective sample, so this takes a few minutes. For the evidence, write recco_like.NestedSampler.
  recco_like.FastSampler:
    effective_samples: 400  # the default is 800
    seed: 1

output: chains/act_desi_gas
