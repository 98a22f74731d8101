import pytest
from hypothesis import settings

from kdel import native

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture(params=["compiled", "reference"])
def either_kernel(request, monkeypatch):
    """Runs a test on the C kernel and on its Python twin."""
    if request.param == "compiled" and not native.COMPILED:
        pytest.skip("the C kernel is not in use")
    monkeypatch.setattr(native, "COMPILED", request.param == "compiled")


@pytest.fixture
def here(tmp_path, monkeypatch):
    """An empty working directory."""
    monkeypatch.chdir(tmp_path)
    return tmp_path
