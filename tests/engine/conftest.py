import pytest


@pytest.fixture(params=["anchored", "plain"])
def network_of(request):
    """Runs a test once with the grid's network and once without."""
    return lambda grid: grid.network if request.param == "anchored" else None


def pytest_collection_modifyitems(items):
    for item in items:
        if "engine" in item.path.parts:
            item.add_marker(pytest.mark.filterwarnings("error::RuntimeWarning"))
