# A real velocity reconstruction: the P_gv(k) of ACT DR5 x BOSS CMASS at 150 GHz, fitted for b_v.
#   cobaya-run yaml/act_cmass_pgv.yaml && recco-like plot chains/act_cmass_pgv
# The two tables are not shipped, and are not a published result. Put them in data/act_dr5_cmass;
# docs/power-spectra.md says where they come from and what they lack.
theory:
  camb:
  recco_like.VelocityTheory:
    experiment:
      base: act_desi_lrg_realistic
      # CMASS North: 568,776 galaxies on 6851 square degrees. The Gaussian and the HOD are assumed.
      z_min: 0.43
      z_max: 0.7
      nz_gaussians: [[0.547, 0.065]]
      galaxy_density: 0.0231
      hod_completeness: 0.5
      hod_satellites: 1.6
      # The pipeline's filter, and the P_ge that its b_v is relative to.
      channel: 150
      ell_min: 1500
      ell_max: 8000
      reference_power: data/act_dr5_cmass/filter.txt
      one_loop: true
      # A spectrum at one redshift needs none of these.
      cluster_mass_cut: null
      knots: null
      non_gaussian: false

likelihood:
  recco_like.PowerSpectrumLikelihood:
    data: data/act_dr5_cmass/pgv.txt
    z: 0.55
    columns: {k_min: k_low, k_max: k_high, value: data_150, error: error_150, template: model_150}
    template_at: {b_v: 0.22, bias: 2.38, distortions: false}

params:
  H0: 67.36
  ombh2: 0.02237
  omch2: 0.1200
  mnu: 0.06
  tau: 0.0544
  As: 2.1e-9
  ns: 0.9649
  # b_v multiplies what the gas predicts, and the derived b_v_reference is the number to quote.
  b_v:
    prior: {min: 0, max: 5}
  # To fit the gas instead, fix b_v at 1 and give gas_log_Mc the prior {min: 8, max: 18}.
  gas_log_Mc: 15.2
  gas_theta: 1.55
  nz_shift_0: 0
  nz_stretch_0: 1

sampler:
  recco_like.FastSampler:
    seed: 1

output: chains/act_cmass_pgv
