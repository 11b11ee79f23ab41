description: ""
algorithm: "plain"
lattice: [3, 3, 3, 3]
colours: 4
beta: 11.0
action: "wilson"
boundary: "periodic"
terms: []
fermions:
  mass: []
  flavours: [2]
  stout_steps: 0
  rho: 0.12
  hasenbusch: []
  tolerance: 1.0e-10
  force_tolerance: 1.0e-06
  max_iterations: 10000
  noise_vectors: 1
  pion: false
  measure_every: 1
replicas: 1
steps: 2
seed: 0
precision: "single"
start: "cold"
thermalisation: 2
equilibration: 0
update:
- "heatbath"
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
  length: 1.0
  integrator: "omf4"
  steps: 5
  levels: []
  force_precision: "double"
  target_acceptance: null
local:
  blocks: 16
bubbles:
  radius: null
defect:
  size: 2
  couplings: []
  swap_rate: 0.3
  reaches: []
path:
  use: "weights"
  steps: 200
  reaches: [1.5]
  sweeps: 1
  reflections: 1
  layers: false
  hold: 20
flow:
  file: null
  custom: null
  branch: null
  layers: 16
  hidden: 24
  reach: 0.0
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
  walkers: 16
  cv_max: null
  extent: null
  length: null
  bottleneck_share: 0.0
  height: 0.2
  barrier: 45.0
  rate: 0.5
  round: 400
  budget: 20000
  tolerance: 0.15
  detrend: "piecewise"
  finish: false
measure:
  observables:
  - "plaquette"
  - "wilson_2x2"
  smearing: [0, 30]
  charge_smearing: 2
  charge_factor: null
  rho: 0.12
  margin: null
  precision: "double"
  custom: {}
  gradient_flow:
    time: 0.0
    interval: 0.25
    step: 0.025
    every: 1
    slices: false
out: "su4_heatbath"
device: "cpu"
backend: null
ranks: 1
split: []
rank_timeout: 1800.0
threads: null
wall_time: null
checkpoint_seconds: 300.0
log_every: 1
save:
  every: 0
  format: "nersc"
  first: 0
  biased: false
callbacks: []
