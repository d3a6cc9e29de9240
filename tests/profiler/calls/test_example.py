import pytest

import profiler
from profiler.calls.example import users_line


def test_the_line_named_is_the_users_and_not_one_in_any_part_of_the_profiler():
    with pytest.raises(AttributeError) as raised:
        profiler.Normalization().to_floats(None)
    assert users_line(raised.value) == "test_example.py, line 9 (`profiler.Normalization().to_floats(None)`)"
