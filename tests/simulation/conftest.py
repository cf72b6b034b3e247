import pytest

import markovc


@pytest.fixture
def simulate():
    def simulate(spec, events=400_000, seed=1, confidence=0.999, **parameters):
        model = (markovc.loads if "\n" in spec else markovc.load)(spec, parameters=parameters)
        return model.simulate(events=events, seed=seed, confidence=confidence)

    return simulate


@pytest.fixture
def covers():
    def covers(interval, value, width=0.1):
        """The interval holds the value, and is narrow enough for that to mean something."""
        assert interval.low <= value <= interval.high
        assert interval.high - interval.low <= 2 * width * abs(value)

    return covers
