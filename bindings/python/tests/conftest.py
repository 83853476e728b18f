import tempfile
from collections.abc import Iterator

import pytest

import crossmem
from support import ELEMENTS, ID


@pytest.fixture(autouse=True)
def svcd(monkeypatch: pytest.MonkeyPatch) -> Iterator[crossmem.Svcd]:
    """Each test has an installation of its own."""
    with tempfile.TemporaryDirectory() as directory:
        monkeypatch.setenv("CROSSMEM_DIR", directory)
        with crossmem.Svcd() as daemon:
            yield daemon


@pytest.fixture
def target(svcd: crossmem.Svcd) -> Iterator[crossmem.Target]:
    with crossmem.Target(ID, elements=ELEMENTS) as registered:
        yield registered


@pytest.fixture
def client(target: crossmem.Target) -> Iterator[crossmem.Client]:
    with crossmem.Client(ID) as connected:
        yield connected
