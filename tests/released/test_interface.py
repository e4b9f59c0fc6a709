import json

from tests.released.interface import RECORD, interface


def test_no_released_name_argument_flag_or_status_number_is_gone():
    now, released = interface(), json.loads(RECORD.read_text())
    assert [name for name in released if name not in now] == []
    lost = [(name, part) for name in released for part in released[name] if part not in now[name]]
    assert lost == []
