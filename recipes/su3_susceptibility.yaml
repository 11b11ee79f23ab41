# torchlat run su3_susceptibility
description: The topological susceptibility in units of t0, Wilson action, 12^4 at beta 5.96
lattice: [12, 12, 12, 12]
beta: 5.96
action: wilson
precision: single
steps: 700
thermalisation: 100
heatbath: {sweeps: 1, overrelaxation: 0, reflections: 9, repeat: 2}
measure:
  precision: single
  gradient_flow: {time: 3.5, interval: 0.5, step: 0.1, every: 8}
