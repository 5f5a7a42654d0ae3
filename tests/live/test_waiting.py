"""When a stretch of live data is searched, and when it is waited for."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxmse._files.live.coverage import Channel, Coverage
from jaxmse._workflow.live.waiting import OUTAGE, PATIENCE, Arrivals

SECOND, ZERO = 10**9, 1_700_000_000
STATIONS = [f"XX.S{number}" for number in range(8)]


def at(seconds):
    return (ZERO + seconds) * SECOND


def data(stations, begin, end, step=SECOND // 100, code="HHZ"):
    return Coverage({Channel(station, code, step): [(at(begin), at(end))] for station in stations})


def flowing(until):
    """All stations have sent each second as it passed. The steady clock reads those seconds."""
    arrivals = Arrivals(0)
    for second in range(until):
        arrivals.add(data(STATIONS, second, second + 1), None, second + 1)
    return arrivals


@given(st.lists(st.tuples(st.integers(0, 90), st.integers(1, 9))))
def test_gaps_do_not_depend_on_the_order_of_packets_nor_on_doubles(packets):
    channel, coverage, held = Channel("XX.A", "HHZ", 1), Coverage(), np.zeros(100, bool)
    for begin, length in packets:
        coverage.add(channel, 10 * begin, 10 * (begin + length))
        held[begin : begin + length] = True
    gaps = np.flatnonzero(np.diff(~held, prepend=False, append=False)).reshape(-1, 2)
    assert coverage.missing(channel, 0, 1000) == [tuple(gap) for gap in 10 * gaps]


def test_whole_stretch_is_ready_at_once_and_a_slow_channel_is_not_waited_for():
    arrivals = flowing(100)
    arrivals.add(data(STATIONS, 0, 20, step=10 * SECOND, code="VHZ"), None, 100)
    assert arrivals.is_ready(at(0), at(100), 100) and not arrivals.is_ready(at(0), at(101), 1000)


def test_station_that_leaves_delays_one_window_and_no_first_look():
    arrivals = flowing(50)
    ready = {}
    for second in range(50, 300):
        arrivals.add(data(STATIONS[1:], second, second + 1), None, second + 1)
        for window in (0, 100), (100, 250):
            if arrivals.is_ready(*map(at, window), second + 1):
                ready.setdefault(window, second + 1)
        assert second < 61 or arrivals.reached(at(0), second + 1) == at(second + 1)
    assert ready == {(0, 100): 100 + PATIENCE + 1, (100, 250): 250}
    assert arrivals.live_stations() == STATIONS[1:]


def test_station_that_is_catching_up_is_waited_for():
    arrivals = flowing(10)
    arrivals.add(data(STATIONS[1:], 10, 1000), None, 11)
    for step in range(1, 10):
        assert not arrivals.is_ready(at(0), at(100), 30 * step)
        arrivals.add(data(STATIONS[:1], 10 * step, 10 * step + 10), None, 30 * step)
    assert arrivals.is_ready(at(0), at(100), 270)


def test_link_to_most_stations_is_waited_for_over_an_hour():
    arrivals = flowing(50)
    for now in 60, 3700:
        arrivals.add(data(STATIONS[:3], 50, now + 100), None, now)
        assert not arrivals.is_ready(at(0), at(100), now)
    assert arrivals.reached(at(0), 3700) == at(160)
    arrivals.add(Coverage(), None, 61 + OUTAGE)
    assert arrivals.is_ready(at(0), at(100), 61 + OUTAGE)


def test_wrong_clocks_neither_lead_nor_begin():
    arrivals = flowing(30)
    arrivals.add(data(["XX.LATE", "XX.LATER"], 10**7, 10**7 + 9), None, 31)
    arrivals.add(data(["XX.EARLY"], -(10**7), 9 - 10**7), None, 31)
    assert (arrivals.beginning(), arrivals.front) == (at(0), at(30))


def test_gaps_of_an_archive_are_not_waited_for():
    arrivals, archive = Arrivals(0), data(STATIONS, 0, 40)
    for interval in data(STATIONS, 60, 100):
        archive.add(*interval)
    arrivals.add(archive, None, 0)
    assert not arrivals.has_begun
    arrivals.add(Coverage(), None, 3)
    assert arrivals.has_begun and arrivals.is_ready(at(0), at(100), 3)
