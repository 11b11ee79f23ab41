# torchlat run su3_thermal
# The temperature is 1 / (6 a), so a larger beta is hotter. The run builds its bias first.
# Cost on one core: two hours.
description: The susceptibility at 2.5 T_c, under a local bias, Wilson, 6 x 12^3 at beta 6.51
algorithm: metad
lattice: [6, 12, 12, 12]
beta: 6.51
action: wilson
precision: single
steps: 3000
thermalisation: 40
equilibration: 5
rounds: 2
biased_update: [local]
hmc:  # for biased_update=hmc, which quarks need
  length: 2.0
  force_precision: single
  target_acceptance: 0.8
  levels:
    - {forces: [fermions, bias], integrator: leapfrog, step_size: 0.1}
    - {forces: [gauge], integrator: omf4, steps: 1}
cv: {rho: 0.12, local_steps: [3, 8, 20]}  # the last scale lifts the largest instantons
build: {walkers: 2, extent: 12, round: 4, budget: 1200, tolerance: 0.5}
measure:
  observables: [plaquette, polyakov_abs]
  precision: single
  charge_smearing: 10
  charge_factor: 1.2
