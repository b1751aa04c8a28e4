import pytest

pytest.register_assert_rewrite(
    "tests.faults.faults", "tests.faults.move_faults", "tests.faults.transaction_faults"
)


@pytest.fixture(autouse=True)
def _needs_its_own_server(request):
    if request.node.get_closest_marker("mysql"):
        request.getfixturevalue("start_mysql")  # Skips the test if there is none to start.
