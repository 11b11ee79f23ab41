description: "The fastest way to change sector, PT-MetaD with a local bias, DBW2, 16^4 at beta 1.25"
algorithm: "ptmetad"
lattice: [3, 3, 3, 4]
beta: 0.7
action: "dbw2"
terms: []
replicas: 1
steps: 4
seed: 0
precision: "single"
start: "cold"
thermalisation: 2
equilibration: 1
update:
- "heatbath"
biased_update:
- "local"
rounds: 1
parity_flip: false
heatbath:
  sweeps: 1
  overrelaxation: 0
  reflections: 2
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
local:
  blocks: 2
flow:
  file: null
  custom: null
  branch: null
  layers: 16
  hidden: 24
  knots: 6
  steps: 1500
  batch: 64
  learning_rate: 0.003
cv:
  rho: 0.12
  steps: 4
  traceless: false
  local_steps: [8, 10]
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
  walkers: 1
  cv_max: null
  extent: 16
  length: null
  bottleneck_share: 0.0
  height: 0.2
  round: 2
  budget: 8
  tolerance: 0.4
  detrend: "piecewise"
  finish: false
measure:
  observables:
  - "plaquette"
  smearing: [0]
  charge_smearing: 3
  rho: 0.12
  precision: "single"
  gradient_flow:
    time: 0.0
    interval: 0.25
    step: 0.025
out: "su3_local"
device: "cpu"
backend: null
ranks: 1
threads: null
wall_time: null
checkpoint_seconds: 300.0
log_every: 1
save:
  every: 0
  format: "nersc"
callbacks: []
