# torchlat run u1_quickstart
# With algorithm=plain, Q never leaves 0 at this point.
description: PT-MetaD in U(1) beside the exact result, in under a minute, 16^2 at beta 11
base: u1_ptmetad
lattice: [16, 16]
beta: 11.0
replicas: 16
steps: 4000
equilibration: 200
build: {tolerance: 0.3}
measure:
  observables: [plaquette]
