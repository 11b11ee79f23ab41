# torchlat run su3_metad
description: The paper's MetaD-HMC with a growing bias, DBW2, 16^4 at beta 1.25
algorithm: metad
lattice: [16, 16, 16, 16]
beta: 1.25
action: dbw2
steps: 20000
thermalisation: 100
hmc: {length: 1.0, integrator: omf4, steps: 5}
cv: {rho: 0.12, steps: 4}
bias: {grow: true, cv_max: 8, bins: 800, height: 0.05}
