"""Tasks for worker processes, which cannot import a test's own functions."""

import os
import threading

from streamcast.errors import InputError


def count_to(number, progress):
    for _ in range(number):
        progress(1)
    return number, os.getpid()


def refuse(progress):
    raise InputError("no good")


def never_end(progress):
    threading.Event().wait()


def die(progress):
    os._exit(1)
