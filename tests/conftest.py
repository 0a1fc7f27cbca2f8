import cores
import pytest


@pytest.hookimpl(wrapper=True)
def pytest_runtest_protocol():
    with cores.shared():
        return (yield)
