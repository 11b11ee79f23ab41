description: "U(1) PT-MetaD with a bias that builds itself, 32^2 at beta 12.8"
algorithm: "ptmetad"
lattice: [6, 6]
beta: 2.0
action: "wilson"
terms: []
replicas: 3
steps: 40
seed: 0
precision: "double"
start: "cold"
thermalisation: 16
equilibration: 5
update:
- "metropolis"
biased_update:
- "metropolis"
rounds: 10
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
  walkers: 5
  cv_max: null
  height: 0.2
  round: 10
  budget: 35
  tolerance: 0.15
  detrend: "piecewise"
measure:
  observables:
  - "plaquette"
  - "wilson_2x2"
  - "wilson_4x4"
  smearing: [0]
  charge_smearing: 30
  rho: 0.12
  precision: "double"
  gradient_flow:
    time: 0.0
    interval: 0.25
    step: 0.025
out: "u1_building"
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
