# torchlat run u1_ptmetad
description: U(1) PT-MetaD with a bias that builds itself, 32^2 at beta 12.8
base: u1_metad
algorithm: ptmetad
