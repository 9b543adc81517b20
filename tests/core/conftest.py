import pytest


@pytest.fixture(params=["conic", "decomposition"])
def method(request):
    return request.param
