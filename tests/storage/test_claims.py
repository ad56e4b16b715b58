"""One writer for a folder, with no help from locks; and folders with a cloud's name."""

import errno
import fcntl
import os
import threading
import time
from unittest import mock

import pytest
import storage_cases as cases
from storage_cases import run

pytestmark = pytest.mark.quick


def test_a_second_job_is_refused_where_nothing_can_be_locked(tmp_path):
    def intrude(steps):
        if steps > 200 and not tried:
            tried.append(steps)
            with pytest.raises(ValueError, match="in use"):
                run(checkpoint=tmp_path, num_samples=300)

    tried, unsupported = [], mock.Mock(side_effect=OSError(errno.ENOLCK, "No locks available"))
    with (
        mock.patch.multiple(fcntl, flock=unsupported, lockf=unsupported),
        cases.after_each_call(intrude),
    ):
        first = run(checkpoint=tmp_path, checkpoint_every=40)
    assert tried
    cases.assert_same_bits(run(checkpoint=tmp_path), first)


@pytest.fixture
def claim():
    from jaxtemper._storage import claim

    with mock.patch.multiple(claim, _BEAT=0.02, _LEASE=2.0):
        yield claim


def test_another_host_s_claim_holds_while_it_is_touched(claim, tmp_path):
    with mock.patch.object(claim, "_machine", lambda: "elsewhere"):
        other = claim.Claim(tmp_path)
    with other, pytest.raises(ValueError, match="in use"), claim.Claim(tmp_path):
        pass
    assert not list(tmp_path.iterdir())


def test_a_dead_host_s_claim_lapses(claim, tmp_path):
    left = tmp_path / ".claim-1-elsewhere-2-3"
    left.touch()
    os.utime(left, (time.time() - 1.8,) * 2)
    with claim.Claim(tmp_path):
        assert not left.exists()


def test_of_many_that_come_at_once_no_two_go_on(claim, tmp_path):
    inside, counts, gate = [], [], threading.Barrier(6)

    def job():
        gate.wait()
        try:
            with claim.Claim(tmp_path):
                inside.append(1)
                time.sleep(0.05)
                counts.append(len(inside))
                inside.pop()
        except ValueError:
            pass

    threads = [threading.Thread(target=job) for _ in range(6)]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert set(counts) == {1}


def test_a_run_that_lost_its_claim_changes_nothing(tmp_path):
    before = {}

    def take_over(steps):
        if steps > 200 and not before:
            next(tmp_path.glob(".claim-*")).unlink()
            before.update(cases.contents(tmp_path))

    with cases.after_each_call(take_over), pytest.raises(ValueError, match="taken over"):
        run(checkpoint=tmp_path, checkpoint_every=40)
    assert cases.contents(tmp_path) == before
