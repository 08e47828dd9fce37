"""What users pickled with a release still opens, and says all that it said then."""

import json
import pickle
from pathlib import Path

import pytest

from tests.released.record import describe

PICKLES = sorted(Path(__file__).parent.glob("*/*.pickle"))


def assert_kept(old, new):
    """A later version may add fields, columns and parameters, and must keep the old ones."""
    if isinstance(old, dict):
        assert old.keys() <= new.keys()
        for name in old:
            assert_kept(old[name], new[name])
    elif isinstance(old, list):
        for pair in zip(old, new, strict=True):
            assert_kept(*pair)
    elif isinstance(old, float):
        assert new == pytest.approx(old, rel=1e-9, abs=1e-12, nan_ok=True)
    else:
        assert new == old


@pytest.mark.smoke
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", PICKLES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_pickle_opens_whole(path):
    described = json.loads((path.parent / "described.json").read_text())
    assert_kept(described[path.stem], describe(pickle.loads(path.read_bytes())))
