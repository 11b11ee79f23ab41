from torchlat.lattice import *
from torchlat.gauge import *
from torchlat.kernels import *
from torchlat.samplers import *
from torchlat.bias import *
