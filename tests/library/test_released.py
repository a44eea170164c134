"""What a release offered keeps working."""

import json
from pathlib import Path

import pytest
from signatures import signatures

RELEASED = Path(__file__).parent / "released"


@pytest.mark.parametrize("snapshot", sorted(RELEASED.glob("*.json")), ids=lambda path: path.stem)
def test_every_released_call_still_binds(snapshot):
    today = signatures()
    for name, before in json.loads(snapshot.read_text()).items():
        now = today[name]
        assert (before is None) == (now is None), name
        positional, keyword = (
            [[p for p in parameters or () if (p[1] == "KEYWORD_ONLY") == by_name]
             for parameters in (before, now)]
            for by_name in (False, True)
        )  # fmt: skip
        for was, has in zip(positional[0], positional[1][: len(positional[0])], strict=True):
            assert has == was or (was[2] is None and has[:2] == was[:2]), name
        assert all(parameter in keyword[1] for parameter in keyword[0]), name
        added = [p for p in now or () if p[0] not in [was[0] for was in before]]
        assert all(default is not None for _, _, default in added), name
