# torchlat run su3_snf
description: Paths that close a defect through trained layers, Wilson, 20^4 at beta 6.4
algorithm: paths
lattice: [20, 20, 20, 20]
beta: 6.4
precision: single
steps: 1000
thermalisation: 60
equilibration: 8
rounds: 16
heatbath: {sweeps: 1, overrelaxation: 0, reflections: 15}
defect: {size: 5}
path: {steps: 2000, reaches: [0.75, 1.5, 2.5, 5], layers: true}
flow: {steps: 1200, batch: 4, learning_rate: 0.03}
measure: {precision: single, charge_smearing: 20}
