# torchlat run su4_ensemble
# Cost on one core: 15 minutes to tune and then 17 s a step, so 10 hours.
# It tunes itself to any N, action, coupling and lattice, as su3_ensemble does.
base: su3_ensemble
description: An ensemble of SU(4) that samples all sectors, by bubbles, Wilson, 16^4 at beta 11.6
colours: 4
lattice: [16, 16, 16, 16]
beta: 11.6
action: wilson
