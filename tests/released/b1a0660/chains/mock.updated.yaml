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
      base: mock.fits.gz
      knots:
      - 0.2
      - 0.533
      - 0.957
      - 1.5
      galaxy_knots: true
    noise_terms: null
    vary_noise: false
    accuracy: 1.0
    prefix: ''
    shared: null
    checksum: sha256:cf0de97c0540b938
    fitted:
      L_min: 2
      L_max: 16
      model_weights: true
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
        value: 0.05
      photoz_bias:
        ref:
          dist: norm
          loc: 0.0
          scale: 0.001
        proposal: 0.002
        latex: b_z
        value: 0.0
      photoz_outliers:
        ref:
          dist: norm
          loc: 0.0
          scale: 0.0015
        proposal: 0.003
        latex: f_{\rm out}
        value: 0.0
      photoz_sigma_knot_0:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: s_\sigma(z=0.2)
        prior:
          dist: norm
          loc: 1.0
          scale: 0.3
      photoz_sigma_knot_1:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: s_\sigma(z=0.533)
        prior:
          dist: norm
          loc: 1.0
          scale: 0.3
      photoz_sigma_knot_2:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: s_\sigma(z=0.957)
        prior:
          dist: norm
          loc: 1.0
          scale: 0.3
      photoz_sigma_knot_3:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: s_\sigma(z=1.5)
        prior:
          dist: norm
          loc: 1.0
          scale: 0.3
      photoz_bias_knot_0:
        ref:
          dist: norm
          loc: 0.0
          scale: 0.001
        proposal: 0.002
        latex: b_z(z=0.2)
        prior:
          dist: norm
          loc: 0.0
          scale: 0.003
      photoz_bias_knot_1:
        ref:
          dist: norm
          loc: 0.0
          scale: 0.001
        proposal: 0.002
        latex: b_z(z=0.533)
        prior:
          dist: norm
          loc: 0.0
          scale: 0.003
      photoz_bias_knot_2:
        ref:
          dist: norm
          loc: 0.0
          scale: 0.001
        proposal: 0.002
        latex: b_z(z=0.957)
        prior:
          dist: norm
          loc: 0.0
          scale: 0.003
      photoz_bias_knot_3:
        ref:
          dist: norm
          loc: 0.0
          scale: 0.001
        proposal: 0.002
        latex: b_z(z=1.5)
        prior:
          dist: norm
          loc: 0.0
          scale: 0.003
      hod_completeness:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: f_{\rm comp}
        value: 1.0
      hod_satellites:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.025
        proposal: 0.05
        latex: A_{\rm sat}
        value: 1.0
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
      b_v_2:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,2}
        value: 1.0
      b_v_3:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,3}
        value: 1.0
      b_v_knot_0:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_v(z=0.2)
        prior:
          dist: norm
          loc: 1.0
          scale: 1.0
      b_v_knot_1:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_v(z=0.533)
        prior:
          dist: norm
          loc: 1.0
          scale: 1.0
      b_v_knot_2:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_v(z=0.957)
        prior:
          dist: norm
          loc: 1.0
          scale: 1.0
      b_v_knot_3:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_v(z=1.5)
        prior:
          dist: norm
          loc: 1.0
          scale: 1.0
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
      b_phi_p:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: p
        value: 1.0
      magnification_slope:
        ref:
          dist: norm
          loc: 0.3
          scale: 0.01
        proposal: 0.02
        latex: s
        value: 0.3
      b_g_knot_0:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_g(z=0.2)
        prior:
          dist: norm
          loc: 1.0
          scale: 0.3
      b_g_knot_1:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_g(z=0.533)
        prior:
          dist: norm
          loc: 1.0
          scale: 0.3
      b_g_knot_2:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_g(z=0.957)
        prior:
          dist: norm
          loc: 1.0
          scale: 0.3
      b_g_knot_3:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_g(z=1.5)
        prior:
          dist: norm
          loc: 1.0
          scale: 0.3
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
      b_g_2:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,2}
        value: 1.0
      b_g_3:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,3}
        value: 1.0
      shot_noise_scale:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.015
        proposal: 0.03
        latex: A_{\rm shot}
        prior:
          min: 0.1
          max: 4.0
      pressure_scale:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.015
        proposal: 0.03
        latex: A_P
        value: 1.0
      cib_scale:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.015
        proposal: 0.03
        latex: A_{\rm CIB}
        value: 1.0
      foreground_knot_0:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.025
        proposal: 0.05
        latex: A_{\rm fg}(z=0.2)
        value: 1.0
      foreground_knot_1:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.025
        proposal: 0.05
        latex: A_{\rm fg}(z=0.533)
        value: 1.0
      foreground_knot_2:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.025
        proposal: 0.05
        latex: A_{\rm fg}(z=0.957)
        value: 1.0
      foreground_knot_3:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.025
        proposal: 0.05
        latex: A_{\rm fg}(z=1.5)
        value: 1.0
      fsigma8_eff:
        derived: true
        latex: f\sigma_8(z_{\rm eff})
      snr_total:
        derived: true
        latex: S/N
      response_0:
        derived: true
        latex: R_{0}
      response_1:
        derived: true
        latex: R_{1}
      response_2:
        derived: true
        latex: R_{2}
      response_3:
        derived: true
        latex: R_{3}
    input_params:
    - noise_scale
    - electron_A
    - photoz_sigma0
    - photoz_bias
    - photoz_outliers
    - photoz_sigma_knot_0
    - photoz_sigma_knot_1
    - photoz_sigma_knot_2
    - photoz_sigma_knot_3
    - photoz_bias_knot_0
    - photoz_bias_knot_1
    - photoz_bias_knot_2
    - photoz_bias_knot_3
    - hod_completeness
    - hod_satellites
    - b_v
    - b_v_0
    - b_v_1
    - b_v_2
    - b_v_3
    - b_v_knot_0
    - b_v_knot_1
    - b_v_knot_2
    - b_v_knot_3
    - cal_variance
    - fNL
    - b_g
    - b_phi_p
    - magnification_slope
    - b_g_knot_0
    - b_g_knot_1
    - b_g_knot_2
    - b_g_knot_3
    - b_g_0
    - b_g_1
    - b_g_2
    - b_g_3
    - shot_noise_scale
    - pressure_scale
    - cib_scale
    - foreground_knot_0
    - foreground_knot_1
    - foreground_knot_2
    - foreground_knot_3
    - electron_A
    - photoz_sigma0
    - photoz_bias
    - photoz_outliers
    - photoz_sigma_knot_0
    - photoz_sigma_knot_1
    - photoz_sigma_knot_2
    - photoz_sigma_knot_3
    - photoz_bias_knot_0
    - photoz_bias_knot_1
    - photoz_bias_knot_2
    - photoz_bias_knot_3
    - hod_completeness
    - hod_satellites
    - b_v_knot_0
    - b_v_knot_1
    - b_v_knot_2
    - b_v_knot_3
    - magnification_slope
    - foreground_knot_0
    - foreground_knot_1
    - foreground_knot_2
    - foreground_knot_3
    output_params:
    - b_v_battaglia
    - fsigma8_eff
    - snr_total
    - response_0
    - response_1
    - response_2
    - response_3
likelihood:
  recco_like.PCLikelihood:
    f_sky: 1.0
    map_lmax: null
    n_components: null
    galaxies: true
    data: mock.fits.gz
    L_min: 2
    L_max: 16
    prefix: ''
    checksum: sha256:f50b9d367e08fd0b
    speed: 700
    stop_at_error: true
    type: []
    version: null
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
  noise_scale:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.0025
    proposal: 0.005
    latex: A_N
    prior:
      min: 0.3
      max: 3
  electron_A:
    latex: A_e
    value: 1.0
  b_v_battaglia:
    derived: true
    latex: b_v^{\rm B}
  photoz_sigma0:
    ref:
      dist: norm
      loc: 0.05
      scale: 0.001
    proposal: 0.002
    latex: \sigma_0
    value: 0.05
  photoz_bias:
    ref:
      dist: norm
      loc: 0.0
      scale: 0.001
    proposal: 0.002
    latex: b_z
    value: 0.0
  photoz_outliers:
    ref:
      dist: norm
      loc: 0.0
      scale: 0.0015
    proposal: 0.003
    latex: f_{\rm out}
    value: 0.0
  photoz_sigma_knot_0:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: s_\sigma(z=0.2)
    prior:
      dist: norm
      loc: 1.0
      scale: 0.3
  photoz_sigma_knot_1:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: s_\sigma(z=0.533)
    prior:
      dist: norm
      loc: 1.0
      scale: 0.3
  photoz_sigma_knot_2:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: s_\sigma(z=0.957)
    prior:
      dist: norm
      loc: 1.0
      scale: 0.3
  photoz_sigma_knot_3:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: s_\sigma(z=1.5)
    prior:
      dist: norm
      loc: 1.0
      scale: 0.3
  photoz_bias_knot_0:
    ref:
      dist: norm
      loc: 0.0
      scale: 0.001
    proposal: 0.002
    latex: b_z(z=0.2)
    prior:
      dist: norm
      loc: 0.0
      scale: 0.003
  photoz_bias_knot_1:
    ref:
      dist: norm
      loc: 0.0
      scale: 0.001
    proposal: 0.002
    latex: b_z(z=0.533)
    prior:
      dist: norm
      loc: 0.0
      scale: 0.003
  photoz_bias_knot_2:
    ref:
      dist: norm
      loc: 0.0
      scale: 0.001
    proposal: 0.002
    latex: b_z(z=0.957)
    prior:
      dist: norm
      loc: 0.0
      scale: 0.003
  photoz_bias_knot_3:
    ref:
      dist: norm
      loc: 0.0
      scale: 0.001
    proposal: 0.002
    latex: b_z(z=1.5)
    prior:
      dist: norm
      loc: 0.0
      scale: 0.003
  hod_completeness:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: f_{\rm comp}
    value: 1.0
  hod_satellites:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.025
    proposal: 0.05
    latex: A_{\rm sat}
    value: 1.0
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
  b_v_2:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,2}
    value: 1.0
  b_v_3:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,3}
    value: 1.0
  b_v_knot_0:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_v(z=0.2)
    prior:
      dist: norm
      loc: 1.0
      scale: 1.0
  b_v_knot_1:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_v(z=0.533)
    prior:
      dist: norm
      loc: 1.0
      scale: 1.0
  b_v_knot_2:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_v(z=0.957)
    prior:
      dist: norm
      loc: 1.0
      scale: 1.0
  b_v_knot_3:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_v(z=1.5)
    prior:
      dist: norm
      loc: 1.0
      scale: 1.0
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
  b_phi_p:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: p
    value: 1.0
  magnification_slope:
    ref:
      dist: norm
      loc: 0.3
      scale: 0.01
    proposal: 0.02
    latex: s
    value: 0.3
  b_g_knot_0:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_g(z=0.2)
    prior:
      dist: norm
      loc: 1.0
      scale: 0.3
  b_g_knot_1:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_g(z=0.533)
    prior:
      dist: norm
      loc: 1.0
      scale: 0.3
  b_g_knot_2:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_g(z=0.957)
    prior:
      dist: norm
      loc: 1.0
      scale: 0.3
  b_g_knot_3:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_g(z=1.5)
    prior:
      dist: norm
      loc: 1.0
      scale: 0.3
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
  b_g_2:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,2}
    value: 1.0
  b_g_3:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,3}
    value: 1.0
  shot_noise_scale:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.015
    proposal: 0.03
    latex: A_{\rm shot}
    prior:
      min: 0.1
      max: 4.0
  pressure_scale:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.015
    proposal: 0.03
    latex: A_P
    value: 1.0
  cib_scale:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.015
    proposal: 0.03
    latex: A_{\rm CIB}
    value: 1.0
  foreground_knot_0:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.025
    proposal: 0.05
    latex: A_{\rm fg}(z=0.2)
    value: 1.0
  foreground_knot_1:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.025
    proposal: 0.05
    latex: A_{\rm fg}(z=0.533)
    value: 1.0
  foreground_knot_2:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.025
    proposal: 0.05
    latex: A_{\rm fg}(z=0.957)
    value: 1.0
  foreground_knot_3:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.025
    proposal: 0.05
    latex: A_{\rm fg}(z=1.5)
    value: 1.0
  fsigma8_eff:
    derived: true
    latex: f\sigma_8(z_{\rm eff})
  snr_total:
    derived: true
    latex: S/N
  response_0:
    derived: true
    latex: R_{0}
  response_1:
    derived: true
    latex: R_{1}
  response_2:
    derived: true
    latex: R_{2}
  response_3:
    derived: true
    latex: R_{3}
sampler:
  recco_like.FastSampler:
    effective_samples: 800
    Rminus1_stop: 0.03
    Rminus1_cl_stop: 0.5
    learn_every: 100
    output_every: 10s
    max_tries: 400d
    measure_speeds: false
    oversample_thin: false
    sampler_type: mcmc
    supports_periodic_params: true
    burn_in: 0
    covmat: null
    covmat_params: null
    proposal_scale: 2.4
    temperature: 1
    learn_proposal: true
    learn_proposal_Rminus1_max: 2.0
    learn_proposal_Rminus1_max_early: 30.0
    learn_proposal_Rminus1_min: 0.0
    max_samples: 12
    Rminus1_cl_level: 0.95
    Rminus1_single_split: 4
    oversample_power: 0.4
    drag: false
    blocking:
    - - 1
      - - photoz_sigma_knot_0
        - photoz_sigma_knot_1
        - photoz_sigma_knot_2
        - photoz_sigma_knot_3
        - photoz_bias_knot_0
        - photoz_bias_knot_1
        - photoz_bias_knot_2
        - photoz_bias_knot_3
        - b_v_knot_0
        - b_v_knot_1
        - b_v_knot_2
        - b_v_knot_3
    - - 1
      - - noise_scale
        - b_g_knot_0
        - b_g_knot_1
        - b_g_knot_2
        - b_g_knot_3
        - shot_noise_scale
    callback_function: null
    callback_every: null
    seed: 1
    check_every: null
    oversample: null
    drag_limits: null
    fallback_covmat_scale: 4
    version: 3.6.2
output: mock
version: 3.6.2
