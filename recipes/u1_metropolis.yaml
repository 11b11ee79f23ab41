# torchlat run u1_metropolis
description: U(1) with single-hit Metropolis, 16^2 at beta 3.2, where it still tunnels
lattice: [16, 16]
beta: 3.2
replicas: 32
steps: 5000
thermalisation: 200
rounds: 10
log_every: 100
measure:
  observables: [plaquette, wilson_2x2, wilson_4x4]
