from torchlat.lattice import *
from torchlat.gauge import *
from torchlat.kernels import *
from torchlat.samplers._heatbath import *
from torchlat.samplers._dynamics import *
