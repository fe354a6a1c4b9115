theory:
  camb:
    version: 2.0.5
    path: null
    speed: 0.3
    stop_at_error: false
    extra_args:
      Transfer.high_precision: false
      Accuracy.IntTolBoost: 0.5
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
    - mnu
    - tau
    - ombh2
    - omch2
    - H0
    output_params: []
  recco_like.VelocityTheory:
    experiment: yaml/experiments/so_lsst_planck.yaml
    noise_terms: null
    vary_noise: false
    accuracy: 1.0
    prefix: ''
    checksum: sha256:cd34f7faf4e8f065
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
      b_v_4:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,4}
        value: 1.0
      b_v_5:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,5}
        value: 1.0
      b_v_6:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,6}
        value: 1.0
      b_v_7:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,7}
        value: 1.0
      b_v_8:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,8}
        value: 1.0
      b_v_9:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,9}
        value: 1.0
      b_v_10:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,10}
        value: 1.0
      b_v_11:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,11}
        value: 1.0
      b_v_12:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,12}
        value: 1.0
      b_v_13:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,13}
        value: 1.0
      b_v_14:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,14}
        value: 1.0
      b_v_15:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,15}
        value: 1.0
      b_v_16:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,16}
        value: 1.0
      b_v_17:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,17}
        value: 1.0
      b_v_18:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,18}
        value: 1.0
      b_v_19:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,19}
        value: 1.0
      b_v_20:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,20}
        value: 1.0
      b_v_21:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,21}
        value: 1.0
      b_v_22:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,22}
        value: 1.0
      b_v_23:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,23}
        value: 1.0
      b_v_24:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,24}
        value: 1.0
      b_v_25:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,25}
        value: 1.0
      b_v_26:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,26}
        value: 1.0
      b_v_27:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,27}
        value: 1.0
      b_v_28:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,28}
        value: 1.0
      b_v_29:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,29}
        value: 1.0
      b_v_30:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,30}
        value: 1.0
      b_v_31:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.05
        proposal: 0.1
        latex: b_{v,31}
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
      b_g_4:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,4}
        value: 1.0
      b_g_5:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,5}
        value: 1.0
      b_g_6:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,6}
        value: 1.0
      b_g_7:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,7}
        value: 1.0
      b_g_8:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,8}
        value: 1.0
      b_g_9:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,9}
        value: 1.0
      b_g_10:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,10}
        value: 1.0
      b_g_11:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,11}
        value: 1.0
      b_g_12:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,12}
        value: 1.0
      b_g_13:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,13}
        value: 1.0
      b_g_14:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,14}
        value: 1.0
      b_g_15:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,15}
        value: 1.0
      b_g_16:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,16}
        value: 1.0
      b_g_17:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,17}
        value: 1.0
      b_g_18:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,18}
        value: 1.0
      b_g_19:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,19}
        value: 1.0
      b_g_20:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,20}
        value: 1.0
      b_g_21:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,21}
        value: 1.0
      b_g_22:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,22}
        value: 1.0
      b_g_23:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,23}
        value: 1.0
      b_g_24:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,24}
        value: 1.0
      b_g_25:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,25}
        value: 1.0
      b_g_26:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,26}
        value: 1.0
      b_g_27:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,27}
        value: 1.0
      b_g_28:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,28}
        value: 1.0
      b_g_29:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,29}
        value: 1.0
      b_g_30:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,30}
        value: 1.0
      b_g_31:
        ref:
          dist: norm
          loc: 1.0
          scale: 0.01
        proposal: 0.02
        latex: b_{g,31}
        value: 1.0
      fsigma8_eff:
        derived: true
        latex: f\sigma_8(z_{\rm eff})
      snr_total:
        derived: true
        latex: S/N
    input_params:
    - noise_scale
    - electron_A
    - photoz_sigma0
    - photoz_bias
    - b_v
    - b_v_0
    - b_v_1
    - b_v_2
    - b_v_3
    - b_v_4
    - b_v_5
    - b_v_6
    - b_v_7
    - b_v_8
    - b_v_9
    - b_v_10
    - b_v_11
    - b_v_12
    - b_v_13
    - b_v_14
    - b_v_15
    - b_v_16
    - b_v_17
    - b_v_18
    - b_v_19
    - b_v_20
    - b_v_21
    - b_v_22
    - b_v_23
    - b_v_24
    - b_v_25
    - b_v_26
    - b_v_27
    - b_v_28
    - b_v_29
    - b_v_30
    - b_v_31
    - cal_variance
    - fNL
    - b_g
    - b_g_0
    - b_g_1
    - b_g_2
    - b_g_3
    - b_g_4
    - b_g_5
    - b_g_6
    - b_g_7
    - b_g_8
    - b_g_9
    - b_g_10
    - b_g_11
    - b_g_12
    - b_g_13
    - b_g_14
    - b_g_15
    - b_g_16
    - b_g_17
    - b_g_18
    - b_g_19
    - b_g_20
    - b_g_21
    - b_g_22
    - b_g_23
    - b_g_24
    - b_g_25
    - b_g_26
    - b_g_27
    - b_g_28
    - b_g_29
    - b_g_30
    - b_g_31
    - electron_A
    - photoz_sigma0
    - photoz_bias
    output_params:
    - fsigma8_eff
    - snr_total
likelihood:
  recco_like.MaskedLikelihood:
    mask: so
    method: coupled
    remove_dipole: false
    mask_threshold: null
    mask_widen: 0
    n_modes: null
    map_lmax: null
    n_components: null
    galaxies: false
    data: asimov
    L_min: 1
    L_max: 60
    prefix: ''
    checksum: sha256:e3b0c44298fc1c14
    speed: 700
    stop_at_error: true
    type: []
    version: null
    input_params: []
    output_params: []
  planck:
    mean:
    - 0.02237
    - 0.12
    - 67.36
    - 3.044
    - 0.9649
    cov:
    - - 2.123723e-08
      - -9.028889e-08
      - 5.49891e-05
      - 4.972681e-07
      - 2.376972e-07
    - - -9.028889e-08
      - 1.38792e-06
      - -0.0006018577
      - -4.149979e-06
      - -3.276512e-06
    - - 5.49891e-05
      - -0.0006018577
      - 0.286225
      - 0.002108624
      - 0.001479489
    - - 4.972681e-07
      - -4.149979e-06
      - 0.002108624
      - 0.0002001376
      - 1.350882e-05
    - - 2.376972e-07
      - -3.276512e-06
      - 0.001479489
      - 1.350882e-05
      - 1.725156e-05
    normalized: true
    input_params_prefix: ''
    type: []
    speed: -1
    stop_at_error: false
    version: null
    class: gaussian
    input_params:
    - ombh2
    - omch2
    - H0
    - logA
    - ns
    output_params: []
params:
  mnu:
    value: 0.06
  tau:
    value: 0.0544
  ombh2:
    prior:
      min: 0.018
      max: 0.027
    ref:
      dist: norm
      loc: 0.02237
      scale: 0.0001
    proposal: 0.0001
    latex: \Omega_\mathrm{b} h^2
    renames:
    - omegabh2
  omch2:
    prior:
      min: 0.09
      max: 0.15
    ref:
      dist: norm
      loc: 0.12
      scale: 0.0005
    proposal: 0.0005
    latex: \Omega_\mathrm{c} h^2
    renames:
    - omegach2
  H0:
    prior:
      min: 58
      max: 78
    ref:
      dist: norm
      loc: 67.36
      scale: 0.2
    proposal: 0.2
    latex: H_0
  logA:
    prior:
      min: 2.6
      max: 3.5
    ref:
      dist: norm
      loc: 3.044
      scale: 0.01
    proposal: 0.01
    latex: \log(10^{10} A_\mathrm{s})
  As:
    value: 'lambda logA: 1e-10 * np.exp(logA)'
    latex: A_\mathrm{s}
    derived: true
  ns:
    prior:
      min: 0.85
      max: 1.08
    ref:
      dist: norm
      loc: 0.9649
      scale: 0.003
    proposal: 0.003
    latex: n_\mathrm{s}
  noise_scale:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.0025
    proposal: 0.005
    latex: A_N
    prior:
      min: 0.8
      max: 1.2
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
  b_v_4:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,4}
    value: 1.0
  b_v_5:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,5}
    value: 1.0
  b_v_6:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,6}
    value: 1.0
  b_v_7:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,7}
    value: 1.0
  b_v_8:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,8}
    value: 1.0
  b_v_9:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,9}
    value: 1.0
  b_v_10:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,10}
    value: 1.0
  b_v_11:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,11}
    value: 1.0
  b_v_12:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,12}
    value: 1.0
  b_v_13:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,13}
    value: 1.0
  b_v_14:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,14}
    value: 1.0
  b_v_15:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,15}
    value: 1.0
  b_v_16:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,16}
    value: 1.0
  b_v_17:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,17}
    value: 1.0
  b_v_18:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,18}
    value: 1.0
  b_v_19:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,19}
    value: 1.0
  b_v_20:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,20}
    value: 1.0
  b_v_21:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,21}
    value: 1.0
  b_v_22:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,22}
    value: 1.0
  b_v_23:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,23}
    value: 1.0
  b_v_24:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,24}
    value: 1.0
  b_v_25:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,25}
    value: 1.0
  b_v_26:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,26}
    value: 1.0
  b_v_27:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,27}
    value: 1.0
  b_v_28:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,28}
    value: 1.0
  b_v_29:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,29}
    value: 1.0
  b_v_30:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,30}
    value: 1.0
  b_v_31:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.05
    proposal: 0.1
    latex: b_{v,31}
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
  b_g_4:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,4}
    value: 1.0
  b_g_5:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,5}
    value: 1.0
  b_g_6:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,6}
    value: 1.0
  b_g_7:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,7}
    value: 1.0
  b_g_8:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,8}
    value: 1.0
  b_g_9:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,9}
    value: 1.0
  b_g_10:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,10}
    value: 1.0
  b_g_11:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,11}
    value: 1.0
  b_g_12:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,12}
    value: 1.0
  b_g_13:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,13}
    value: 1.0
  b_g_14:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,14}
    value: 1.0
  b_g_15:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,15}
    value: 1.0
  b_g_16:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,16}
    value: 1.0
  b_g_17:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,17}
    value: 1.0
  b_g_18:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,18}
    value: 1.0
  b_g_19:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,19}
    value: 1.0
  b_g_20:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,20}
    value: 1.0
  b_g_21:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,21}
    value: 1.0
  b_g_22:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,22}
    value: 1.0
  b_g_23:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,23}
    value: 1.0
  b_g_24:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,24}
    value: 1.0
  b_g_25:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,25}
    value: 1.0
  b_g_26:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,26}
    value: 1.0
  b_g_27:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,27}
    value: 1.0
  b_g_28:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,28}
    value: 1.0
  b_g_29:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,29}
    value: 1.0
  b_g_30:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,30}
    value: 1.0
  b_g_31:
    ref:
      dist: norm
      loc: 1.0
      scale: 0.01
    proposal: 0.02
    latex: b_{g,31}
    value: 1.0
  fsigma8_eff:
    derived: true
    latex: f\sigma_8(z_{\rm eff})
  snr_total:
    derived: true
    latex: S/N
sampler:
  mcmc:
    sampler_type: mcmc
    supports_periodic_params: true
    burn_in: 0
    max_tries: 40d
    covmat: data/so_lsst.covmat
    covmat_params: null
    proposal_scale: 1.8
    output_every: 60s
    learn_every: 20d
    temperature: 1
    learn_proposal: true
    learn_proposal_Rminus1_max: 0.1
    learn_proposal_Rminus1_max_early: 30.0
    learn_proposal_Rminus1_min: 0.0
    max_samples: .inf
    Rminus1_stop: 0.03
    Rminus1_cl_stop: 0.3
    Rminus1_cl_level: 0.95
    Rminus1_single_split: 4
    measure_speeds: true
    oversample_power: 0.4
    oversample_thin: true
    drag: false
    blocking:
    - - 1
      - - ombh2
        - omch2
        - H0
    - - 2
      - - logA
        - ns
    - - 8
      - - electron_A
        - photoz_sigma0
        - photoz_bias
    - - 10
      - - noise_scale
    callback_function: null
    callback_every: null
    seed: 1
    check_every: null
    oversample: null
    drag_limits: null
    fallback_covmat_scale: 4
    version: 3.6.2
output: so_lsst
version: 3.6.2
