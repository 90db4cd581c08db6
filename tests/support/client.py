"""One HTTP request to a server on the loopback address."""

from contextlib import closing
from http.client import HTTPConnection, HTTPMessage
from typing import NamedTuple

PATIENCE_SECONDS = 60


class Answer(NamedTuple):
    status: int
    body: bytes
    headers: HTTPMessage


def ask(port, path, method="GET", host="127.0.0.1", headers=None):
    with closing(HTTPConnection(host, port, timeout=PATIENCE_SECONDS)) as connection:
        connection.request(method, path, headers=headers or {})
        response = connection.getresponse()
        return Answer(response.status, response.read(), response.headers)
