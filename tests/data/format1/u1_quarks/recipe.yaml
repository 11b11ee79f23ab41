description: ""
algorithm: "ptmetad"
lattice: [6, 4]
beta: 2.0
action: "wilson"
terms: []
fermions:
  mass: [0.2, 0.5]
  flavours: [2, 1]
  stout_steps: 0
  rho: 0.12
  hasenbusch: [0.6]
  tolerance: 1.0e-10
  force_tolerance: 0.0001
  max_iterations: 10000
  noise_vectors: 1
  pion: true
  measure_every: 1
replicas: 2
steps: 6
seed: 0
precision: "double"
start: "cold"
thermalisation: 2
equilibration: 2
update:
- "hmc"
biased_update:
- "hmc"
rounds: 1
parity_flip: false
heatbath:
  sweeps: 1
  overrelaxation: 4
  reflections: 0
  repeat: 1
metropolis:
  width: 1.0
  sweeps: 1
  target_acceptance: 0.5
hmc:
  length: 0.5
  integrator: "omf4"
  steps: 5
  levels:
  - forces:
    - "fermions"
    - "bias"
    integrator: "leapfrog"
    steps: 2
    step_size: null
  - forces:
    - "heavy_fermions"
    - "gauge"
    integrator: "omf2"
    steps: 1
    step_size: null
  force_precision: "double"
  target_acceptance: 0.8
local:
  blocks: 16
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
  improved: false
  local_steps: []
  custom: null
bias:
  file: null
  custom: null
  grow: false
  cv_max: null
  bins: 800
  axes: []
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
  walkers: 3
  cv_max: 2.3
  extent: null
  length: null
  bottleneck_share: 0.0
  height: 0.4
  barrier: 45.0
  rate: 0.5
  round: 2
  budget: 4
  tolerance: 0.5
  detrend: "piecewise"
  finish: false
measure:
  observables:
  - "plaquette"
  smearing: [0]
  charge_smearing: 30
  rho: 0.12
  precision: "double"
  custom: {}
  gradient_flow:
    time: 0.0
    interval: 0.25
    step: 0.025
    every: 1
out: "u1_quarks"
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
