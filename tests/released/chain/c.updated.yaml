theory:
  camb:
    version: 2.0.5
    path: null
    speed: 0.3
    stop_at_error: false
    extra_args: null
    ignore_obsolete: false
    external_primordial_pk: false
    use_non_linear_ratio: false
    renames:
      omegabh2: ombh2
      omegach2: omch2
      omegal: omega_de
      omegak: omk
      yhe: YHe
      yheused: YHe
      YpBBN: Y_p
    input_params:
    - As
    - ns
    - H0
    - ombh2
    - omch2
    - tau
    - mnu
    - nnu
    - w
    - wa
    output_params: []
  recco_like.VelocityTheory:
    experiment:
      base: so_lsst
      n_bins: 2
      z_max: 0.8
      ell_max: 128
    noise_terms: null
    vary_noise: false
    accuracy: 1.0
    prefix: ''
    checksum: sha256:7fb1119eae57a388
    speed: 3000
    stop_at_error: true
    version: null
    params:
      electron_A:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: A_e
        prior:
          min: 0.0
          max: 3.0
      photoz_sigma0:
        ref:
          dist: norm
          loc: 0.05
          scale: 0.001
        proposal: 0.002
        latex: \sigma_0
        prior:
          min: 0.0
          max: 0.1
      photoz_bias:
        ref:
          dist: norm
          loc: 0.0
          scale: 0.001
        proposal: 0.002
        latex: b_z
        prior:
          dist: norm
          loc: 0.0
          scale: 0.003
      b_v:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_v
        value: 1.0
      b_v_0:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,0}
        value: 1.0
      b_v_1:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,1}
        value: 1.0
      noise_scale:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.0025
        proposal: 0.005
        latex: A_N
        value: 1.0
      cal_variance:
        ref:
          dist: norm
          loc: 0.0001
          scale: 5.0e-06
        proposal: 1.0e-05
        latex: \sigma^2_c
        value: 0.0001
      fNL:
        ref:
          dist: norm
          loc: 0.0
          scale: 1.0
        proposal: 2.0
        latex: f_{\rm NL}
        value: 0.0
      b_g:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.0025
        proposal: 0.005
        latex: b_g
        value: 1.0
      b_g_0:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,0}
        value: 1.0
      b_g_1:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,1}
        value: 1.0
      fsigma8_eff:
        derived: true
        latex: f\sigma_8(z_{\rm eff})
      snr_total:
        derived: true
        latex: S/N
    input_params:
    - b_v
    - electron_A
    - photoz_sigma0
    - photoz_bias
    - b_v_0
    - b_v_1
    - noise_scale
    - cal_variance
    - fNL
    - b_g
    - b_g_0
    - b_g_1
    - electron_A
    - photoz_sigma0
    - photoz_bias
    output_params:
    - fsigma8_eff
    - snr_total
  b:
    experiment:
      base: act_desi_lrg
      ell_max: 1000
    noise_terms: null
    vary_noise: false
    accuracy: 1.0
    prefix: b_
    checksum: sha256:1b45114a3d337ee0
    speed: 3000
    stop_at_error: true
    version: null
    params:
      b_electron_A:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: A_e
        prior:
          min: 0.0
          max: 3.0
      b_nz_shift_0:
        ref:
          dist: norm
          loc: 0.0
          scale: 0.0025
        proposal: 0.005
        latex: \Delta z_{0}
        prior:
          dist: norm
          loc: 0.0
          scale: 0.01
      b_nz_stretch_0:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: s_{z,0}
        prior:
          dist: norm
          loc: 1.0
          scale: 0.05
      b_nz_shift_1:
        ref:
          dist: norm
          loc: 0.0
          scale: 0.0025
        proposal: 0.005
        latex: \Delta z_{1}
        prior:
          dist: norm
          loc: 0.0
          scale: 0.01
      b_nz_stretch_1:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: s_{z,1}
        prior:
          dist: norm
          loc: 1.0
          scale: 0.05
      b_nz_shift_2:
        ref:
          dist: norm
          loc: 0.0
          scale: 0.0025
        proposal: 0.005
        latex: \Delta z_{2}
        prior:
          dist: norm
          loc: 0.0
          scale: 0.01
      b_nz_stretch_2:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: s_{z,2}
        prior:
          dist: norm
          loc: 1.0
          scale: 0.05
      b_nz_shift_3:
        ref:
          dist: norm
          loc: 0.0
          scale: 0.0025
        proposal: 0.005
        latex: \Delta z_{3}
        prior:
          dist: norm
          loc: 0.0
          scale: 0.01
      b_nz_stretch_3:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: s_{z,3}
        prior:
          dist: norm
          loc: 1.0
          scale: 0.05
      b_b_v:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_v
        value: 1.0
      b_b_v_0:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,0}
        value: 1.0
      b_b_v_1:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,1}
        value: 1.0
      b_b_v_2:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,2}
        value: 1.0
      b_b_v_3:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,3}
        value: 1.0
      b_noise_scale:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.0025
        proposal: 0.005
        latex: A_N
        value: 1.0
      b_cal_variance:
        ref:
          dist: norm
          loc: 0.0001
          scale: 5.0e-06
        proposal: 1.0e-05
        latex: \sigma^2_c
        value: 0.0001
      b_fNL:
        ref:
          dist: norm
          loc: 0.0
          scale: 1.0
        proposal: 2.0
        latex: f_{\rm NL}
        value: 0.0
      b_b_g:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.0025
        proposal: 0.005
        latex: b_g
        value: 1.0
      b_b_g_0:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,0}
        value: 1.0
      b_b_g_1:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,1}
        value: 1.0
      b_b_g_2:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,2}
        value: 1.0
      b_b_g_3:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,3}
        value: 1.0
      b_fsigma8_eff:
        derived: true
        latex: f\sigma_8(z_{\rm eff})
      b_snr_total:
        derived: true
        latex: S/N
    class: recco_like.VelocityTheory
    input_params:
    - b_electron_A
    - b_nz_shift_0
    - b_nz_stretch_0
    - b_nz_shift_1
    - b_nz_stretch_1
    - b_nz_shift_2
    - b_nz_stretch_2
    - b_nz_shift_3
    - b_nz_stretch_3
    - b_b_v
    - b_b_v_0
    - b_b_v_1
    - b_b_v_2
    - b_b_v_3
    - b_noise_scale
    - b_cal_variance
    - b_fNL
    - b_b_g
    - b_b_g_0
    - b_b_g_1
    - b_b_g_2
    - b_b_g_3
    - b_electron_A
    - b_nz_shift_0
    - b_nz_stretch_0
    - b_nz_shift_1
    - b_nz_stretch_1
    - b_nz_shift_2
    - b_nz_stretch_2
    - b_nz_shift_3
    - b_nz_stretch_3
    output_params:
    - b_fsigma8_eff
    - b_snr_total
likelihood:
  stored:
    mask: null
    method: coupled
    remove_dipole: false
    mask_threshold: null
    mask_widen: 0
    n_modes: null
    map_lmax: null
    n_components: null
    galaxies: false
    data: measured.fits.gz
    L_min: 1
    L_max: 12
    prefix: ''
    checksum: sha256:a78935cc73a49145
    speed: 700
    stop_at_error: true
    type: []
    version: null
    class: recco_like.MaskedLikelihood
    input_params: []
    output_params: []
  pc:
    f_sky: 1.0
    map_lmax: null
    n_components: null
    galaxies: false
    data: asimov
    L_min: 1
    L_max: 8
    prefix: b_
    checksum: sha256:e3b0c44298fc1c14
    speed: 700
    stop_at_error: true
    type: []
    version: null
    class: recco_like.PCLikelihood
    input_params: []
    output_params: []
  bands:
    spectra: null
    n_simulations: null
    data: bands.sacc
    L_min: 1
    L_max: 60
    prefix: b_
    checksum: sha256:5e689d60a3db25cb
    speed: 700
    stop_at_error: true
    type: []
    version: null
    class: recco_like.BandpowerLikelihood
    input_params: []
    output_params: []
params:
  H0:
    value: 68.0
  ombh2:
    value: 0.0226576
    renames:
    - omegabh2
  omch2:
    value: 0.1206864
    renames:
    - omegach2
  As:
    value: 2.2e-09
  ns:
    value: 0.965
  tau:
    value: 0.06
  mnu:
    value: 0.06
  nnu:
    value: 3.044
  w:
    value: -1.0
  wa:
    value: 0.0
  b_v:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_v
    prior:
      min: -50
      max: 50
  electron_A:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: A_e
    prior:
      min: 0.0
      max: 3.0
  photoz_sigma0:
    ref:
      dist: norm
      loc: 0.05
      scale: 0.001
    proposal: 0.002
    latex: \sigma_0
    prior:
      min: 0.0
      max: 0.1
  photoz_bias:
    ref:
      dist: norm
      loc: 0.0
      scale: 0.001
    proposal: 0.002
    latex: b_z
    prior:
      dist: norm
      loc: 0.0
      scale: 0.003
  b_v_0:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,0}
    value: 1.0
  b_v_1:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,1}
    value: 1.0
  noise_scale:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.0025
    proposal: 0.005
    latex: A_N
    value: 1.0
  cal_variance:
    ref:
      dist: norm
      loc: 0.0001
      scale: 5.0e-06
    proposal: 1.0e-05
    latex: \sigma^2_c
    value: 0.0001
  fNL:
    ref:
      dist: norm
      loc: 0.0
      scale: 1.0
    proposal: 2.0
    latex: f_{\rm NL}
    value: 0.0
  b_g:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.0025
    proposal: 0.005
    latex: b_g
    value: 1.0
  b_g_0:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,0}
    value: 1.0
  b_g_1:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,1}
    value: 1.0
  fsigma8_eff:
    derived: true
    latex: f\sigma_8(z_{\rm eff})
  snr_total:
    derived: true
    latex: S/N
  b_electron_A:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: A_e
    prior:
      min: 0.0
      max: 3.0
  b_nz_shift_0:
    ref:
      dist: norm
      loc: 0.0
      scale: 0.0025
    proposal: 0.005
    latex: \Delta z_{0}
    prior:
      dist: norm
      loc: 0.0
      scale: 0.01
  b_nz_stretch_0:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: s_{z,0}
    prior:
      dist: norm
      loc: 1.0
      scale: 0.05
  b_nz_shift_1:
    ref:
      dist: norm
      loc: 0.0
      scale: 0.0025
    proposal: 0.005
    latex: \Delta z_{1}
    prior:
      dist: norm
      loc: 0.0
      scale: 0.01
  b_nz_stretch_1:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: s_{z,1}
    prior:
      dist: norm
      loc: 1.0
      scale: 0.05
  b_nz_shift_2:
    ref:
      dist: norm
      loc: 0.0
      scale: 0.0025
    proposal: 0.005
    latex: \Delta z_{2}
    prior:
      dist: norm
      loc: 0.0
      scale: 0.01
  b_nz_stretch_2:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: s_{z,2}
    prior:
      dist: norm
      loc: 1.0
      scale: 0.05
  b_nz_shift_3:
    ref:
      dist: norm
      loc: 0.0
      scale: 0.0025
    proposal: 0.005
    latex: \Delta z_{3}
    prior:
      dist: norm
      loc: 0.0
      scale: 0.01
  b_nz_stretch_3:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: s_{z,3}
    prior:
      dist: norm
      loc: 1.0
      scale: 0.05
  b_b_v:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_v
    value: 1.0
  b_b_v_0:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,0}
    value: 1.0
  b_b_v_1:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,1}
    value: 1.0
  b_b_v_2:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,2}
    value: 1.0
  b_b_v_3:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,3}
    value: 1.0
  b_noise_scale:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.0025
    proposal: 0.005
    latex: A_N
    value: 1.0
  b_cal_variance:
    ref:
      dist: norm
      loc: 0.0001
      scale: 5.0e-06
    proposal: 1.0e-05
    latex: \sigma^2_c
    value: 0.0001
  b_fNL:
    ref:
      dist: norm
      loc: 0.0
      scale: 1.0
    proposal: 2.0
    latex: f_{\rm NL}
    value: 0.0
  b_b_g:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.0025
    proposal: 0.005
    latex: b_g
    value: 1.0
  b_b_g_0:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,0}
    value: 1.0
  b_b_g_1:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,1}
    value: 1.0
  b_b_g_2:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,2}
    value: 1.0
  b_b_g_3:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,3}
    value: 1.0
  b_fsigma8_eff:
    derived: true
    latex: f\sigma_8(z_{\rm eff})
  b_snr_total:
    derived: true
    latex: S/N
sampler:
  mcmc:
    sampler_type: mcmc
    supports_periodic_params: true
    burn_in: 0
    max_tries: 40d
    covmat: null
    covmat_params: null
    proposal_scale: 2.4
    output_every: 60s
    learn_every: 40d
    temperature: 1
    learn_proposal: true
    learn_proposal_Rminus1_max: 2.0
    learn_proposal_Rminus1_max_early: 30.0
    learn_proposal_Rminus1_min: 0.0
    max_samples: 10
    Rminus1_stop: 0.01
    Rminus1_cl_stop: 0.2
    Rminus1_cl_level: 0.95
    Rminus1_single_split: 4
    measure_speeds: true
    oversample_power: 0.4
    oversample_thin: true
    drag: false
    blocking:
    - - 1
      - - electron_A
        - photoz_sigma0
        - photoz_bias
    - - 1
      - - b_electron_A
        - b_nz_shift_0
        - b_nz_stretch_0
        - b_nz_shift_1
        - b_nz_stretch_1
        - b_nz_shift_2
        - b_nz_stretch_2
        - b_nz_shift_3
        - b_nz_stretch_3
    - - 2
      - - b_v
    callback_function: null
    callback_every: null
    seed: 1
    check_every: null
    oversample: null
    drag_limits: null
    fallback_covmat_scale: 4
    version: 3.6.2
output: c
version: 3.6.2
