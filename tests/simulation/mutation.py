"""Breaks the engine on purpose, from outside, to show that a test notices."""

import inspect
import os
import textwrap
from dataclasses import dataclass
from random import Random
from unittest import mock

import pytest
import trio

from engine.errors import EngineError
from tests.simulation.scheduling import run_seeded

FAILURES = (AssertionError, EngineError, trio.TooSlowError)


@dataclass(frozen=True)
class Mutation:
    """Replaces a piece of a function's source, which must be there exactly once."""

    owner: object
    name: str
    old: str
    new: str

    def __post_init__(self):
        """Fails as the tests are collected if it no longer fits the source, even when its own test is not run."""
        self._source()

    def _source(self):
        function = inspect.unwrap(getattr(self.owner, self.name))
        source = inspect.getsource(function)
        if source.count(self.old) != 1:
            raise LookupError(f"{function.__qualname__} has changed: {self.old!r} is not there once")
        return function, source

    def applied(self):
        (function, source), defined = self._source(), {}
        exec(textwrap.dedent(source.replace(self.old, self.new)), function.__globals__, defined)
        return mock.patch.object(self.owner, self.name, defined[self.name])


def slow(value):
    """A parameter of a test that only `tools/test -m slow` runs."""
    return pytest.param(value, marks=pytest.mark.slow)


def fails(run):
    """Whether `run` ends as a failed test would. An error in the test itself is let through."""
    failed = False
    try:
        # With this variable set, pytest spends up to a minute on a full diff of the buffers that an assert compared.
        with mock.patch.dict(os.environ):
            os.environ.pop("CI", None)
            run()
    except* FAILURES:
        failed = True
    except* pytest.fail.Exception as group:
        # The same class reports that the test ran out of time, which proves nothing.
        if "DID NOT RAISE" not in repr(group):
            raise
        failed = True
    return failed


def simulated(**mutations):
    """Makes a test of `async def scenario(random)`. It must pass, and with each mutation it must fail."""

    def decorate(scenario):
        def run(seed=1):
            print(f"seed {seed}")
            run_seeded(seed, scenario, Random(seed))

        def test_intact():
            run()

        if not mutations:
            return test_intact

        @pytest.mark.parametrize("engine", ["intact", *map(slow, mutations)])
        def test(engine):
            if engine == "intact":
                run()
            else:
                with mutations[engine].applied():
                    assert fails(run), "the scenario passes without the rule that it is meant to test"

        return test

    return decorate
