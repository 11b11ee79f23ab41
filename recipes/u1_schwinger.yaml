# torchlat run u1_schwinger
# Cost on one core: 0.17 s a step, so 9 minutes with the build.
description: The Schwinger model with two flavours, PT-MetaD with a bias that builds itself, 24^2 at beta 8
algorithm: ptmetad
lattice: [24, 24]
beta: 8.0
fermions: {mass: 0.2, flavours: 2, force_tolerance: 1.0e-4}
replicas: 16
steps: 3000
thermalisation: 40
equilibration: 30
hmc:
  length: 1.0
  target_acceptance: 0.8
  levels:
    - {forces: [fermions], integrator: omf2, step_size: 0.34}
    - {forces: [gauge, bias], integrator: omf2, steps: 2}
build: {walkers: 16, cv_max: 2.3, height: 0.4, round: 40, budget: 400, tolerance: 0.5}
log_every: 10
