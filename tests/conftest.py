import pytest
import torch
from hypothesis import settings

import torchlat as tl

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="where the physics tests put their fields")


@pytest.fixture
def device(request):
    return torch.empty(0, device=request.config.getoption("--device")).device


@pytest.fixture(params=["torch", "native"])
def backend(request):
    with tl.backend(request.param):
        yield request.param
