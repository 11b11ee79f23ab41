description: "U(1) with a flow that trains first, in 2 minutes, 8^2 at beta 2"
algorithm: "plain"
lattice: [4, 4]
beta: 2.0
action: "wilson"
terms: []
replicas: 2
steps: 4
seed: 0
precision: "double"
start: "cold"
thermalisation: 20
equilibration: 20
update:
- "flow"
biased_update:
- "metropolis"
rounds: 1
parity_flip: false
heatbath:
  sweeps: 1
  overrelaxation: 4
  repeat: 1
metropolis:
  width: 1.0
  sweeps: 1
  target_acceptance: 0.5
hmc:
  length: 1.0
  integrator: "omf4"
  steps: 5
  levels: []
  force_precision: "double"
  target_acceptance: null
flow:
  file: null
  custom: null
  branch: null
  layers: 2
  hidden: 2
  knots: 2
  steps: 8
  batch: 64
  learning_rate: 0.01
cv:
  rho: 0.12
  steps: 4
  traceless: false
  custom: null
bias:
  file: null
  custom: null
  grow: false
  cv_max: null
  bins: 800
  wall: 1000.0
  interpolation: null
  height: 0.05
  width: null
  well_tempered: null
  symmetric: true
  along_trajectory: false
  ladder: []
build:
  method: "walkers"
  walkers: 16
  cv_max: null
  height: 0.2
  round: 400
  budget: 20000
  tolerance: 0.15
  detrend: "piecewise"
measure:
  observables:
  - "plaquette"
  - "wilson_2x2"
  smearing: [0]
  charge_smearing: 30
  rho: 0.12
  precision: "double"
  gradient_flow:
    time: 0.0
    interval: 0.25
    step: 0.025
out: "u1_training"
device: "cpu"
backend: null
ranks: 1
threads: null
wall_time: null
checkpoint_seconds: 300.0
log_every: 10
save:
  every: 0
  format: "nersc"
callbacks: []
