# torchlat run u1_flow
description: U(1) with a flow that trains first, in 2 minutes, 8^2 at beta 2
lattice: [8, 8]
beta: 2.0
replicas: 64
steps: 1000
thermalisation: 20
equilibration: 20
update: [flow]
flow: {layers: 16, steps: 1500}
log_every: 10
measure:
  observables: [plaquette, wilson_2x2]
