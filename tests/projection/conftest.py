import pytest


@pytest.fixture(params=["sequential", pytest.param("batched", marks=pytest.mark.slow)])
def schedule(request):
    """Both schedules, for a test that needs programs of its own."""
    return request.param
