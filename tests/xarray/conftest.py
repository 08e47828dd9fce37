import pytest

import jaxclust
from tests.xarray.cubes import stack


@pytest.fixture
def cube():
    return stack()


@pytest.fixture(scope="session")
def changes():
    return jaxclust.xarray.detect(stack())
