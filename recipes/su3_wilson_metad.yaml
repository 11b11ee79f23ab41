# torchlat run su3_wilson_metad
# Estimated cost on two cores: a minute a step, so two weeks, and 4 GB.
description: The paper's MetaD-HMC with a growing bias, Wilson action, 22^4 at beta 6.4035
base: su3_metad
lattice: [22, 22, 22, 22]
beta: 6.4035
action: wilson
cv: {steps: 5}
