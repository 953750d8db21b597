from typing import NamedTuple

import pytest

from asx_jax.cli import main


class Outcome(NamedTuple):
    status: int
    out: str
    err: str


@pytest.fixture
def run(capsys, monkeypatch, tmp_path):
    """Run a command line in this process, in an empty folder, and check its exit status."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        try:
            found = main(line.split())
        except SystemExit as exit:
            found = exit.code
        outcome = Outcome(found, *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run
