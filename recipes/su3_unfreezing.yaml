# torchlat run su3_unfreezing
description: PT-MetaD at the paper's physical volume, DBW2, 12^4 at beta 1.10
base: su3_ptmetad
lattice: [12, 12, 12, 12]
beta: 1.10
steps: 1000
equilibration: 5
heatbath: {repeat: 1}
hmc:
  length: 4.0
  target_acceptance: null
  levels:
    - {forces: [bias], integrator: leapfrog, steps: 18}
    - {forces: [gauge], integrator: omf4, steps: 1}
measure: {precision: single}
bias: {file: dbw2_12x12x12x12_beta1.1}
