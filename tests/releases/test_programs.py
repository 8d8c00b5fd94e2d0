"""A program written against a release keeps working in every later one."""

from pathlib import Path

import pytest
from helpers import python

PROGRAMS = sorted(Path(__file__).parent.glob("program_*.py"))


@pytest.mark.slow
@pytest.mark.parametrize("program", PROGRAMS, ids=lambda file: file.stem)
def test_a_program_of_an_earlier_release_still_works(program):
    result = python(program, OMP_NUM_THREADS="1")
    assert result.status == 0, result.out + result.err
