# torchlat run su3_heatbath
description: SU(3) with 1HB+4OR, Wilson action, 12^4 at beta 6.0
lattice: [12, 12, 12, 12]
beta: 6.0
action: wilson
steps: 1000
thermalisation: 100
update: [heatbath]
heatbath: {sweeps: 1, overrelaxation: 4}
measure:
  observables: [plaquette, wilson_2x2]
  smearing: [0, 30]
