# torchlat run su3_scale_setting
# The paper goes up to beta 1.25, which needs measure.gradient_flow.time=10.
# Estimated cost on two cores: 2 hours a step, so 9 days, and 11 GB.
description: The paper's DBW2 scale setting, 48 x 32^3 at beta 1.04
lattice: [48, 32, 32, 32]
beta: 1.04
action: dbw2
replicas: 2
steps: 100
thermalisation: 2000
heatbath: {sweeps: 1, overrelaxation: 4, repeat: 200}
measure:
  gradient_flow: {time: 5, interval: 0.25, step: 0.025}
