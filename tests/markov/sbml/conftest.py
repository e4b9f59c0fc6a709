import pytest

import jaxrare as rare


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "m.xml").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return rare.read_sbml(tmp_path / "m.xml")

    return read
