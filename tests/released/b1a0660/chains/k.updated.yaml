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
      base: k.sacc
      non_gaussian: true
      relativistic: true
      knots:
      - 0.2
      - 0.232
      - 0.266
      - 0.3
      galaxy_knots: true
    noise_terms: null
    vary_noise: false
    accuracy: 1.0
    prefix: ''
    shared: null
    checksum: sha256:dd38e28c57d2cff5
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
      sigma_v:
        ref:
          dist: norm
          loc: 300.0
          scale: 15.0
        proposal: 30.0
        latex: \sigma_v
        prior:
          min: 0.0
          max: 1000.0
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
        latex: b_v(z=0.232)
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
        latex: b_v(z=0.266)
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
        latex: b_v(z=0.3)
        prior:
          dist: norm
          loc: 1.0
          scale: 1.0
      calibration_0:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.0025
        proposal: 0.005
        latex: c^{(0)}
        prior:
          dist: norm
          loc: 1.0
          scale: 0.01
      calibration_1:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.0025
        proposal: 0.005
        latex: c^{(1)}
        prior:
          dist: norm
          loc: 1.0
          scale: 0.01
      velocity_damping:
        ref:
          dist: norm
          loc: 0.0
          scale: 15.0
        proposal: 30.0
        latex: \alpha_v
        prior:
          dist: norm
          loc: 0.0
          scale: 150.0
      noise_scale:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.0025
        proposal: 0.005
        latex: A_N
        value: 1.0
      noise_scale_0_0:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.0025
        proposal: 0.005
        latex: A_N^{(0,0)}
        prior:
          dist: norm
          loc: 1.0
          scale: 0.1
      noise_scale_0_1:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.0025
        proposal: 0.005
        latex: A_N^{(0,1)}
        prior:
          dist: norm
          loc: 1.0
          scale: 0.1
      noise_scale_1_1:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.0025
        proposal: 0.005
        latex: A_N^{(1,1)}
        prior:
          dist: norm
          loc: 1.0
          scale: 0.1
      cal_variance:
        ref:
          dist: norm
          loc: 0.0001
          scale: 5.0e-06
        proposal: 1.0e-05
        latex: \sigma^2_c
        value: 0.0001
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
        prior:
          dist: norm
          loc: 1.0
          scale: 0.3
      foreground_scale_0:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.025
        proposal: 0.05
        latex: A_{\rm fg}^{(0)}
        prior:
          dist: norm
          loc: 1.0
          scale: 1.0
      foreground_scale_1:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.025
        proposal: 0.05
        latex: A_{\rm fg}^{(1)}
        prior:
          dist: norm
          loc: 1.0
          scale: 1.0
      foreground_knot_0:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.025
        proposal: 0.05
        latex: A_{\rm fg}(z=0.2)
        prior:
          dist: norm
          loc: 1.0
          scale: 0.5
      foreground_knot_1:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.025
        proposal: 0.05
        latex: A_{\rm fg}(z=0.232)
        prior:
          dist: norm
          loc: 1.0
          scale: 0.5
      foreground_knot_2:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.025
        proposal: 0.05
        latex: A_{\rm fg}(z=0.266)
        prior:
          dist: norm
          loc: 1.0
          scale: 0.5
      foreground_knot_3:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.025
        proposal: 0.05
        latex: A_{\rm fg}(z=0.3)
        prior:
          dist: norm
          loc: 1.0
          scale: 0.5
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
        latex: b_g(z=0.232)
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
        latex: b_g(z=0.266)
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
        latex: b_g(z=0.3)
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
      evolution_bias:
        ref:
          dist: norm
          loc: 0.0
          scale: 0.1
        proposal: 0.2
        latex: b_e
        value: 0.0
      own_speed:
        ref:
          dist: norm
          loc: 369.82
          scale: 15.0
        proposal: 30.0
        latex: v_\odot
        value: 369.82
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
      response_4:
        derived: true
        latex: R_{4}
      response_5:
        derived: true
        latex: R_{5}
      response_6:
        derived: true
        latex: R_{6}
      response_7:
        derived: true
        latex: R_{7}
    input_params:
    - fNL
    - b_v
    - b_v_knot_0
    - b_v_knot_1
    - b_v_knot_2
    - b_v_knot_3
    - electron_A
    - foreground_knot_0
    - foreground_knot_1
    - foreground_knot_2
    - foreground_knot_3
    - sigma_v
    - hod_completeness
    - hod_satellites
    - b_v_0
    - b_v_1
    - b_v_2
    - b_v_3
    - calibration_0
    - calibration_1
    - velocity_damping
    - noise_scale
    - noise_scale_0_0
    - noise_scale_0_1
    - noise_scale_1_1
    - cal_variance
    - pressure_scale
    - cib_scale
    - foreground_scale_0
    - foreground_scale_1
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
    - evolution_bias
    - own_speed
    - b_v_knot_0
    - b_v_knot_1
    - b_v_knot_2
    - b_v_knot_3
    - electron_A
    - foreground_knot_0
    - foreground_knot_1
    - foreground_knot_2
    - foreground_knot_3
    - sigma_v
    - hod_completeness
    - hod_satellites
    - velocity_damping
    - magnification_slope
    - evolution_bias
    output_params:
    - b_v_battaglia
    - fsigma8_eff
    - snr_total
    - response_0
    - response_1
    - response_2
    - response_3
    - response_4
    - response_5
    - response_6
    - response_7
likelihood:
  recco_like.BandpowerLikelihood:
    spectra: null
    n_simulations: null
    ranges: null
    samples: null
    data: k.sacc
    L_min: 1
    L_max: 60
    prefix: ''
    checksum: sha256:f6b740e9a4d28e8b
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
  fNL:
    ref:
      dist: norm
      loc: 0.0
      scale: 1.0
    proposal: 2.0
    latex: f_{\rm NL}
    prior:
      min: -500
      max: 500
  b_v:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_v
    prior:
      min: 0
      max: 10
  b_v_knot_0:
    latex: b_v(z=0.2)
    value: 1.0
  b_v_knot_1:
    latex: b_v(z=0.232)
    value: 1.0
  b_v_knot_2:
    latex: b_v(z=0.266)
    value: 1.0
  b_v_knot_3:
    latex: b_v(z=0.3)
    value: 1.0
  electron_A:
    latex: A_e
    value: 1.0
  foreground_knot_0:
    latex: A_{\rm fg}(z=0.2)
    value: 1.0
  foreground_knot_1:
    latex: A_{\rm fg}(z=0.232)
    value: 1.0
  foreground_knot_2:
    latex: A_{\rm fg}(z=0.266)
    value: 1.0
  foreground_knot_3:
    latex: A_{\rm fg}(z=0.3)
    value: 1.0
  b_v_battaglia:
    derived: true
    latex: b_v^{\rm B}
  sigma_v:
    ref:
      dist: norm
      loc: 300.0
      scale: 15.0
    proposal: 30.0
    latex: \sigma_v
    prior:
      min: 0.0
      max: 1000.0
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
  calibration_0:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.0025
    proposal: 0.005
    latex: c^{(0)}
    prior:
      dist: norm
      loc: 1.0
      scale: 0.01
  calibration_1:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.0025
    proposal: 0.005
    latex: c^{(1)}
    prior:
      dist: norm
      loc: 1.0
      scale: 0.01
  velocity_damping:
    ref:
      dist: norm
      loc: 0.0
      scale: 15.0
    proposal: 30.0
    latex: \alpha_v
    prior:
      dist: norm
      loc: 0.0
      scale: 150.0
  noise_scale:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.0025
    proposal: 0.005
    latex: A_N
    value: 1.0
  noise_scale_0_0:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.0025
    proposal: 0.005
    latex: A_N^{(0,0)}
    prior:
      dist: norm
      loc: 1.0
      scale: 0.1
  noise_scale_0_1:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.0025
    proposal: 0.005
    latex: A_N^{(0,1)}
    prior:
      dist: norm
      loc: 1.0
      scale: 0.1
  noise_scale_1_1:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.0025
    proposal: 0.005
    latex: A_N^{(1,1)}
    prior:
      dist: norm
      loc: 1.0
      scale: 0.1
  cal_variance:
    ref:
      dist: norm
      loc: 0.0001
      scale: 5.0e-06
    proposal: 1.0e-05
    latex: \sigma^2_c
    value: 0.0001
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
    prior:
      dist: norm
      loc: 1.0
      scale: 0.3
  foreground_scale_0:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.025
    proposal: 0.05
    latex: A_{\rm fg}^{(0)}
    prior:
      dist: norm
      loc: 1.0
      scale: 1.0
  foreground_scale_1:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.025
    proposal: 0.05
    latex: A_{\rm fg}^{(1)}
    prior:
      dist: norm
      loc: 1.0
      scale: 1.0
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
    latex: b_g(z=0.232)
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
    latex: b_g(z=0.266)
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
    latex: b_g(z=0.3)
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
  evolution_bias:
    ref:
      dist: norm
      loc: 0.0
      scale: 0.1
    proposal: 0.2
    latex: b_e
    value: 0.0
  own_speed:
    ref:
      dist: norm
      loc: 369.82
      scale: 15.0
    proposal: 30.0
    latex: v_\odot
    value: 369.82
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
  response_4:
    derived: true
    latex: R_{4}
  response_5:
    derived: true
    latex: R_{5}
  response_6:
    derived: true
    latex: R_{6}
  response_7:
    derived: true
    latex: R_{7}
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
      - - sigma_v
        - velocity_damping
    - - 4
      - - fNL
        - b_v
        - calibration_0
        - calibration_1
        - noise_scale_0_0
        - noise_scale_0_1
        - noise_scale_1_1
        - cib_scale
        - foreground_scale_0
        - foreground_scale_1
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
output: k
version: 3.6.2
