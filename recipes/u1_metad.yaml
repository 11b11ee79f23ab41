# torchlat run u1_metad
description: U(1) MetaD with reweighting and a bias that builds itself, 32^2 at beta 12.8
base: u1_metropolis
algorithm: metad
lattice: [32, 32]
beta: 12.8
steps: 10000
equilibration: 1000
