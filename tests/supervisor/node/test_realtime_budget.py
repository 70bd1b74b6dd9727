from supervisor.node.realtime_budget import Budget
from transport.durations import MS, SECOND

PERIOD = 20 * MS


def demotions(shares, seconds):
    """When each thread was demoted, in seconds. `shares` gives each one's part of a core."""
    budget = Budget(0)
    used = {}
    found = {}
    for now in range(PERIOD, seconds * SECOND, PERIOD):
        for thread, share in shares(now).items():
            used[thread] = used.get(thread, 0) + int(share * PERIOD)
        for thread in budget.review(used, now).demoted:
            found.setdefault(thread, []).append(now / SECOND)
    return found


def test_threads_within_half_a_core_keep_their_priority():
    assert demotions(lambda now: dict.fromkeys(range(10), 0.04), 5) == {}


def test_only_the_thread_that_loops_is_demoted_and_for_twice_as_long_each_time():
    found = demotions(lambda now: {1: 0.01, 2: 0.99}, 20)
    assert found == {2: [0.04, 1.06, 3.08, 7.1, 15.12]}


def test_threads_that_share_a_core_are_demoted_until_the_rest_fit():
    assert len(demotions(lambda now: dict.fromkeys(range(10), 0.1), 1)) == 5


def test_a_long_computation_is_forgiven():
    bursts = [1 * SECOND, 20 * SECOND, 21_500 * MS]
    found = demotions(lambda now: {1: 1 if now in bursts else 0}, 30)
    assert found == {1: [1, 20, 21.5]}


def test_a_thread_that_has_ended_is_not_restored():
    budget = Budget(0)
    budget.review({1: 0, 2: 0}, PERIOD)
    assert sorted(budget.review({1: PERIOD, 2: PERIOD}, 2 * PERIOD).demoted) == [1, 2]
    assert budget.review({2: PERIOD}, 2 * SECOND).restored == [2]
