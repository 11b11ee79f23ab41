# torchlat run su3_quickstart
description: PT-MetaD in four minutes on two cores, DBW2, 8^4 at beta 0.95
base: su3_ptmetad
lattice: [8, 8, 8, 8]
beta: 0.95
replicas: 2
precision: single
steps: 300
thermalisation: 30
equilibration: 5
# On a lattice this coarse, reflections tunnel too, and bring most of the changes of sector.
heatbath: {overrelaxation: 0, reflections: 19, repeat: 15}
hmc:
  length: 2.0
  target_acceptance: null
  levels:
    - {forces: [bias], integrator: leapfrog, steps: 8}
    - {forces: [gauge], integrator: omf4, steps: 1}
measure: {precision: single}
bias: {file: dbw2_8x8x8x8_beta0.95}
