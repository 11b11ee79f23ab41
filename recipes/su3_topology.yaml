# torchlat run su3_topology
# Cost on one core: 10 s a step, so 3 hours.
# The shipped bias serves any lattice. Another coupling or action builds its own first.
description: PT-MetaD with a local bias, to change sector on fine lattices, DBW2, 16^4 at beta 1.25
algorithm: ptmetad
lattice: [16, 16, 16, 16]
beta: 1.25
action: dbw2
precision: single
steps: 1000
thermalisation: 40
equilibration: 5
rounds: 4
heatbath: {sweeps: 1, overrelaxation: 0, reflections: 7}
biased_update: [local]
cv: {rho: 0.12, local_steps: [3, 8]}
bias: {file: dbw2_local_beta1.25}
build: {walkers: 2, extent: 16, round: 4, budget: 400, tolerance: 0.4}
measure: {precision: single, charge_smearing: 20}
