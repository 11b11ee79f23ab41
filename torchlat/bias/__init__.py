from torchlat.bias._grid import GridBias
from torchlat.bias._term import *
from torchlat.bias._deposit import *
