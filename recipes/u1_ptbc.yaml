# torchlat run u1_ptbc
description: U(1) with tempering on a defect and a ladder that spaces itself, 32^2 at beta 12.8
algorithm: ptbc
lattice: [32, 32]
beta: 12.8
replicas: 32
steps: 1000
thermalisation: 100
equilibration: 200
metropolis: {sweeps: 8}
defect: {size: 1, swap_rate: 0.4, reaches: [8, 8, 8]}
log_every: 10
