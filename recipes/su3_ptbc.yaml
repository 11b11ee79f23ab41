# torchlat run su3_ptbc
description: Tempering on a defect with a ladder that spaces itself, Wilson, 20^4 at beta 6.4
algorithm: ptbc
lattice: [20, 20, 20, 20]
beta: 6.4
precision: single
steps: 2000
thermalisation: 60
equilibration: 100
heatbath: {sweeps: 1, overrelaxation: 0, reflections: 3}
defect: {size: 3, reaches: [1, 1, 3, 1, 1, 3, 1, 1]}
measure: {precision: single, charge_smearing: 20}
