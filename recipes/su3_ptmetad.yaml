# torchlat run su3_ptmetad
# Cost on two cores: 8 s a step, so 6 hours, and 1.2 GB. Other parameters need a new bias.
description: The paper's PT-MetaD run, DBW2, 16^4 at beta 1.25
algorithm: ptmetad
lattice: [16, 16, 16, 16]
beta: 1.25
action: dbw2
steps: 2500
thermalisation: 50
equilibration: 5
heatbath: {sweeps: 1, overrelaxation: 4, repeat: 3}
hmc:
  length: 8.0
  force_precision: single
  target_acceptance: 0.85
  levels:
    - {forces: [bias], integrator: leapfrog, step_size: 0.2}
    - {forces: [gauge], integrator: omf4, steps: 1}
cv: {rho: 0.12, steps: 4}
measure: {precision: single}
bias: {file: dbw2_16x16x16x16_beta1.25}
build:
  method: umbrella
  walkers: 12
  extent: 8
  length: 4.0
  round: 2
  budget: 100
  tolerance: 0.5
