# torchlat run su3_ensemble
# Cost on one core: up to two hours to tune and then about 70 s a step on a Zen 3, so two days.
# It tunes itself to any action, coupling and lattice. `start=FILE` goes on from a field of yours.
description: An ensemble that samples all sectors, by bubbles, DBW2, 24^4 at beta 1.25
lattice: [24, 24, 24, 24]
beta: 1.25
action: dbw2
precision: single
steps: 2000
thermalisation: 60
equilibration: 5
update: [bubbles, heatbath]
heatbath: {sweeps: 1, overrelaxation: 0, reflections: 3}
measure: {precision: single, charge_smearing: 20}
save: {every: 50}
