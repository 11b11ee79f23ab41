# torchlat run u1_schwinger
description: The Schwinger model with two flavours, PT-MetaD with a bias that builds itself, 24^2 at beta 8
algorithm: ptmetad
lattice: [24, 24]
beta: 8.0
fermions: {mass: 0.2, flavours: 2, force_tolerance: 1.0e-4}
replicas: 16
steps: 1000
thermalisation: 40
equilibration: 30
hmc:
  length: 2.0
  levels:
    - {forces: [fermions], integrator: leapfrog, steps: 8}
    - {forces: [gauge, bias], integrator: omf2, steps: 2}
build: {method: umbrella, walkers: 24, round: 5, budget: 300, tolerance: 0.15}
log_every: 10
