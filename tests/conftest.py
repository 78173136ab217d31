import pytest
from hypothesis import settings

from .support import CALLS, make_data

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def data():
    return make_data()


@pytest.fixture(params=CALLS)
def call(request):
    """Each public function in turn."""
    return CALLS[request.param]
