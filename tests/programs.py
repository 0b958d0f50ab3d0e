"""Watch what is traced and what is compiled."""

import contextlib
from collections import Counter
from unittest import mock

from nrjax._compile import program
from nrjax._frontdoor.table import Table


@contextlib.contextmanager
def counted():
    """Gives the numbers of programs "traced" and "compiled", and of traces that "read" a table."""
    counts = Counter()

    def counting(name, function):
        def wrapper(*args):
            counts[name] += 1
            return function(*args)

        return wrapper

    with (
        mock.patch.object(program, "Traced", mock.Mock(of=counting("traced", program.Traced.of))),
        mock.patch.object(program, "_built", counting("compiled", program._built)),
        mock.patch.object(Table, "read_by", counting("read", Table.read_by)),
    ):
        yield counts
