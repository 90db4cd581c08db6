import threading
import time

import pytest

from streamcast.daemon import pool as pool_module
from streamcast.daemon.pool import Pool
from tests.support.waiting import wait_for


class Job:
    def __init__(self, name, turns, action=lambda: None):
        self.name, self.turns, self.action = name, turns, action

    def work(self):
        self.turns.append(f"{self.name} works")
        self.action()

    def rest(self):
        self.turns.append(f"{self.name} rests")
        self.action()


@pytest.fixture
def pool():
    pool = Pool(threads=4)
    yield pool
    pool.stop()


def start(pool):
    for _ in range(pool.threads):
        threading.Thread(target=pool.run, daemon=True).start()


def test_all_news_comes_before_any_refit(pool, monkeypatch):
    monkeypatch.setattr(pool_module, "_WORK_PATIENCE_SECONDS", 60)
    monkeypatch.setattr(pool_module, "_REST_PATIENCE_SECONDS", 60)
    turns = []
    jobs = [Job(name, turns) for name in "abc"]
    for job in jobs:
        pool.wake_to_rest(job)
        pool.wake(job)
        pool.wake(job)
    start(pool)
    wait_for(lambda: len(turns) == 6)
    assert turns == [f"{name} {does}" for does in ("works", "rests") for name in "abc"]


def test_jobs_that_hang_or_fail_hold_up_no_other_and_none_runs_twice_at_once(pool):
    turns, release = [], threading.Event()
    working, resting = Job("a", turns, release.wait), Job("b", turns, release.wait)
    start(pool)
    pool.wake(working)
    pool.wake_to_rest(resting)
    wait_for(lambda: len(turns) == 2)
    for job in (working, resting, Job("c", turns, lambda: 1 / 0)):
        pool.wake(job)
    wait_for(lambda: len(turns) > 2)
    pool.wake(Job("d", turns))
    wait_for(lambda: len(turns) == 4 and not pool.has_work)
    assert turns[2:] == ["c works", "d works"]
    release.set()
    wait_for(lambda: len(turns) == 6)


def test_a_timer_fires_no_earlier_than_asked_even_while_another_job_hangs(pool):
    fired, release, began = [], threading.Event(), time.monotonic()
    start(pool)
    pool.wake(Job("a", [], release.wait), after_seconds=0.01)
    pool.wake(Job("b", [], lambda: fired.append(time.monotonic())), after_seconds=0.3)
    assert wait_for(lambda: fired)[0] >= began + 0.3
    release.set()


@pytest.mark.parametrize(("patience", "order"), [(60, "bca"), (0, "bac")])
def test_a_follow_up_gives_way_to_other_work_for_a_while(pool, monkeypatch, patience, order):
    monkeypatch.setattr(pool_module, "_WORK_PATIENCE_SECONDS", 60)
    monkeypatch.setattr(pool_module, "_FOLLOW_UP_SECONDS", patience)
    turns = []
    pool.wake_to_follow_up(Job("a", turns))
    pool.wake(Job("b", turns, lambda: pool.wake(Job("c", turns))))
    start(pool)
    wait_for(lambda: len(turns) == 3)
    assert turns == [f"{name} works" for name in order]
