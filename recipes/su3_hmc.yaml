# torchlat run su3_hmc
description: SU(3) with the paper's HMC (OMF4, 5 steps), Wilson action, 12^4 at beta 6.0
base: su3_heatbath
update: [hmc]
hmc: {length: 1.0, integrator: omf4, steps: 5}
