# torchlat run u1_snf
description: U(1) with paths that close a defect through trained layers, 32^2 at beta 12.8
algorithm: paths
lattice: [32, 32]
beta: 12.8
replicas: 64
steps: 500
thermalisation: 100
equilibration: 100
metropolis: {sweeps: 40}
defect: {size: 1}
path: {steps: 12, reaches: [3], sweeps: 3, layers: true}
flow: {steps: 1000, batch: 64, learning_rate: 0.03, reach: 1}
log_every: 10
