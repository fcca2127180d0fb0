import pytest

from kf_node.kalman import kernels, reference


@pytest.fixture
def compiled():
    return pytest.importorskip("kf_node.kalman._compiled", reason="the kernels are not compiled")


@pytest.fixture(params=["numpy", "compiled"])
def backend(request, monkeypatch):
    """Runs the test once on each set of kernels."""
    module = reference if request.param == "numpy" else request.getfixturevalue("compiled")
    for name in set(kernels.__all__) - {"BACKEND", "NumericalError"}:
        monkeypatch.setattr(kernels, name, getattr(module, name))
