# torchlat run su3_flow
description: SU(3) with a flow that trains first, in a minute, Wilson action, 4^4 at beta 1
lattice: [4, 4, 4, 4]
beta: 1.0
replicas: 8
steps: 200
thermalisation: 10
equilibration: 10
update: [flow]
flow: {layers: 16, steps: 150, batch: 8, learning_rate: 0.03}
measure: {charge_smearing: 4}
