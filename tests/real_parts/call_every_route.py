"""Calls each function of the package `generated`. Usage: python call_every_route.py URL"""

import inspect
import pkgutil
import sys
from datetime import date
from enum import Enum
from importlib import import_module
from typing import get_args

import generated.api
from generated import Client

REQUIRED = {
    "site": "north",
    "id": "north",
    "schedule": "intraday",
    "day": date(2014, 1, 2),
    "length": "1h",
}


def choices(annotation):
    for kind in get_args(annotation) or [annotation]:
        if isinstance(kind, type) and issubclass(kind, Enum):
            yield from kind


client = Client(sys.argv[1], raise_on_unexpected_status=True)
for module in pkgutil.walk_packages(generated.api.__path__, "generated.api."):
    if module.ispkg:
        continue
    call = import_module(module.name).sync_detailed
    parameters = inspect.signature(call).parameters
    given = {name: value for name, value in REQUIRED.items() if name in parameters}
    options = [{name: v} for name, each in parameters.items() for v in choices(each.annotation)]
    for option in [{}, *options]:
        response = call(client=client, **given, **option)
        print(module.name, *option.values(), response.status_code)
        assert response.status_code == 200, response.content
