import multiprocessing
import os
from functools import partial

import pytest

from streamcast.errors import InputError, OperationError
from streamcast.evaluation.workers import Workers
from tests.support import tasks


@pytest.mark.parametrize("jobs", [1, 2])
def test_results_come_in_order_and_progress_adds_up(jobs):
    steps = []
    with Workers(jobs, steps.append) as workers:
        results = workers.run([partial(tasks.count_to, number) for number in (500, 3, 40)])
        workers.run([partial(tasks.count_to, 7)])
    assert [number for number, _ in results] == [500, 3, 40]
    assert {pid == os.getpid() for _, pid in results} == {jobs == 1}
    assert sum(steps) == 550


@pytest.mark.parametrize(
    ("task", "error", "message"),
    [(tasks.refuse, InputError, "no good"), (tasks.die, OperationError, "--jobs")],
)
def test_a_failure_ends_the_other_workers(task, error, message):
    before = set(multiprocessing.active_children())
    with pytest.raises(error, match=message), Workers(2) as workers:
        workers.run([tasks.never_end, task, tasks.never_end])
    assert set(multiprocessing.active_children()) <= before
