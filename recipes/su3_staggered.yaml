# torchlat run su3_staggered
# Cost on one core: 1.7 s a step, so 30 minutes, after 12 to build its bias.
description: PT-MetaD in QCD with two staggered flavours, DBW2, 8^4 at beta 0.9
algorithm: ptmetad
lattice: [8, 8, 8, 8]
beta: 0.9
action: dbw2
fermions: {mass: 0.2, flavours: 2, stout_steps: 2, force_tolerance: 1.0e-4}
steps: 1000
thermalisation: 30
equilibration: 10
hmc:
  length: 4.0
  force_precision: single
  target_acceptance: 0.8
  levels:
    - {forces: [fermions, bias], integrator: leapfrog, step_size: 0.2}
    - {forces: [gauge], integrator: omf4, steps: 1}
cv: {rho: 0.12, steps: 4}
build: {method: umbrella, walkers: 12, round: 2, budget: 60, tolerance: 0.5}
measure: {precision: single}
