# torchlat run su3_wilson_scaling lattice=12^4 beta=6.0
# The series: 10^4 at 5.898, 12^4 at 6.0, 14^4 at 6.0938, 16^4 at 6.1802, 18^4 at 6.2602, 20^4 at
# 6.3344 and 22^4 at 6.4035. The other schemes: heatbath.overrelaxation=0 for 1HB, with
# heatbath.sweeps=5 for 5HB, and update=hmc.
# Estimated cost on two cores: 5 hours, growing with the volume to 5 days at 22^4.
description: The first point of the paper's Wilson scaling series, 10^4 at beta 5.898
base: su3_heatbath
lattice: [10, 10, 10, 10]
beta: 5.898
steps: 100000
thermalisation: 1000
measure:
  observables: [plaquette, wilson_2x2, wilson_4x4, wilson_8x8]
  smearing: [0, 31]
  charge_smearing: 31
