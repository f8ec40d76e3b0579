import matplotlib.pyplot as plt
import pytest


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def line():
    """Finds the line of some axes whose label starts so."""
    return lambda ax, label: next(
        x for x in ax.lines if x.get_label().startswith(label)
    )
