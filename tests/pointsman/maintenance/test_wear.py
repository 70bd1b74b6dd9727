"""The wear cores: what they learn, what they warn of, and what must teach them nothing."""

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from actors.turns import Outcome
from benchmarks.wear import SCATTERS, trial
from pointsman.maintenance.turns import MotorTurn, Turn
from pointsman.maintenance.wear.direction import TREND_POINTS
from pointsman.maintenance.wear.machine import Orders, Record
from pointsman.maintenance.wear.station import StationWear
from supervisor.config.checksums import csns, css
from supervisor.config.errors import ConfigError
from supervisor.config.loading import parse
from tests import stations
from transport.sci.telegrams import Side

STATION = (
    stations.head(lease=None)
    + stations.maintenance(wear={"learn": 5})
    + stations.point("W1", sci=stations.tcp(listen="127.0.0.1:7410"), tmax=9)
    + stations.machine("W1", "PM2", stations.modbus(address="127.0.0.1", registers={"power": 0}))
)
CURRENTS = ("current_l1", "current_l2", "current_l3")


def curve(time=4.0, unlock=1.0, move=1.0, lock=1.0):
    count = round(time / 0.04)
    factors = [
        unlock if i < 0.3 * count else move if i < 0.7 * count else lock for i in range(count)
    ]
    return [2500.0] * 2 + [400 * factor for factor in factors[2:]]


class Watched:
    def __init__(self, text=STATION, records=None, quantities=("power",)):
        self.now = 1e9
        self.turns = 0
        self.quantities = quantities
        self.wear = StationWear(parse(text), records or {}, self.now)
        self.machine = self.wear.machines["W1/PM2"]

    def throw(self, count=1, *, side="right", time=4.0, curves=None, runs=1, turn=(), **factors):
        if curves is None:
            curves = dict.fromkeys(self.quantities, curve(time, **factors))
        for _ in range(count):
            motor = MotorTurn("PM2", 0.0, time, curves, runs)
            self.turns += 1
            whole = Turn(
                "W1",
                self.turns,
                self.now,
                Side(side),
                False,
                Outcome.ARRIVED,
                time,
                (motor,),
                0.04,
                True,
            )
            self.now += 10
            self.wear.take(msgspec.structs.replace(whole, **dict(turn)), self.now)
        return self.condition

    def learn(self, **keys):
        self.throw(5, side="left", **keys)
        assert self.throw(5, **keys).state == "normal"
        return self

    def order(self, **keys):
        self.wear.obey({"W1/PM2": Orders(**keys)}, self.now)
        return self.condition

    def restarted(self, text=STATION):
        stored = msgspec.json.encode(self.machine.record)
        successor = Watched(text, {"W1/PM2": msgspec.json.decode(stored, type=Record)})
        successor.turns = self.turns
        return successor

    @property
    def condition(self):
        return self.machine.condition(self.now)

    @property
    def news(self):
        return [each.text for each in self.wear.news]


def test_each_direction_learns_a_normal_of_its_own():
    watched = Watched()
    assert watched.condition.reason == "PM2 to the left and to the right: 0 of 5 throws learnt"
    watched.throw(5, side="left", time=6.0, move=2)
    condition = watched.throw(4)
    assert (condition.state, condition.reason) == (
        "learning",
        "PM2 to the right: 4 of 5 throws learnt",
    )
    watched.throw(10, side="left", time=6.0, move=2)
    condition = watched.throw(10)
    assert condition.reason == "PM2 to the left and to the right: power and time as learnt"
    assert [each.normal_curves["power"][30] for each in condition.directions.values()] == [800, 400]
    assert (condition.state, watched.news) == ("normal", [])


@pytest.mark.parametrize(
    ("quantities", "change", "words"),
    [
        (["power"], {"move": 1.24}, "24% more power while moving"),
        (["power", *CURRENTS], {"lock": 1.4}, "38% more power while locking"),
        (CURRENTS, {"unlock": 1.3}, "30% more current while unlocking"),
        (CURRENTS[:1], {"move": 0.5}, "49% less current while moving"),
        ([], {"time": 4.4}, "10% more time"),
        (["power"], {"time": 5.0}, "25% more time"),
        (["power"], {"time": 5.0, "move": 1.2}, "20% more power while moving and 25% more time"),
    ],
)
def test_a_change_is_told_in_plain_words_once_and_again_when_it_lasts(quantities, change, words):
    watched = Watched(quantities=quantities).learn()
    first = f"PM2 to the right: {words}, in the last throw"
    lasting = f"PM2 to the right: {words}, over the last 9 throws"
    assert watched.throw(**change).reason == first
    condition = watched.throw(30, **change)
    assert (condition.state, condition.reason) == ("warning", lasting)
    assert watched.news == [first, lasting]


def test_an_odd_throw_is_warned_of_until_three_sound_ones_have_followed():
    watched = Watched().learn()
    spiked = curve()
    spiked[88:93] = [600.0] * 5
    assert "50% more peak power while locking" in watched.throw(curves={"power": spiked}).reason
    assert watched.throw(5, side="left").state == "warning"
    assert watched.throw(2).reason.endswith("in one of the last 3 throws")
    assert watched.throw().state == "normal"
    assert watched.news[1:] == ["PM2 to the right: power and time as learnt"]


def test_drift_at_the_limit_does_not_warn_again_and_again():
    watched = Watched().learn()
    for move in (1.17, 1.13, 1.17, 1.13):
        assert watched.throw(9, move=move).state == "warning"
    assert len(watched.news) == 2
    assert watched.throw(9, move=1.05).state == "normal"


def test_a_machine_that_scattered_while_it_was_learnt_has_a_wider_allowance_with_a_cap():
    watched = Watched()
    for move in (0.6, 0.8, 1.0, 1.2, 1.4):
        watched.throw(move=move)
    assert watched.throw(move=1.22).state == "learning"
    assert watched.throw(move=1.3).state == "warning"


def test_a_short_throw_may_be_a_poll_late_and_its_creeping_up_is_still_found():
    watched = Watched().learn(time=0.28)
    for time in (0.36, 0.26, 0.31) * 5:
        assert watched.throw(time=time).state == "normal"
    assert "21% more time, over the last 9" in watched.throw(9, time=0.34).reason
    stiff = {"power": [1.5 * each for each in curve(0.28)]}
    assert "50% more power while moving," in watched.throw(9, time=0.28, curves=stiff).reason


@pytest.mark.parametrize(
    "keys",
    [
        {"turn": {"outcome": Outcome.REVERSED}},
        {"turn": {"outcome": Outcome.TIMEOUT}},
        {"turn": {"outcome": Outcome.STOPPED}},
        {"turn": {"from_end_position": False}},
        {"turn": {"from_end_position": False, "redrive": True}},
        {"turn": {"motors": (MotorTurn("PM2", None, None, {}),)}},
        {"runs": 2},
    ],
)
def test_only_a_whole_throw_teaches_or_is_judged(keys):
    watched = Watched()
    assert watched.throw(9, time=1.5, move=3, **keys) == Watched().condition
    learnt = watched.learn().condition
    assert watched.throw(9, time=1.5, move=3, **keys) == learnt


def test_missed_samples_neither_teach_nor_warn_nor_hide_a_change():
    def missing(places, **factors):
        samples = curve(unlock=1.5, lock=2, **factors)
        return {"power": [None if i in places else each for i, each in enumerate(samples)]}

    watched = Watched().learn(curves=missing(range(60, 100)))
    for places in ((), range(1, 100, 2), range(3, 29), range(100), range(50, 100)):
        assert watched.throw(9, curves=missing(places)).state == "normal"
    assert watched.throw(9, curves={}).state == "normal"
    assert (
        "more power while moving" in watched.throw(curves=missing(range(1, 99, 2), move=1.3)).reason
    )


def test_a_curve_that_the_first_throws_lacked_is_learnt_later():
    watched = Watched().learn(curves={"current_l1": curve()})
    both = {"current_l1": curve(), "power": curve(move=3)}
    assert watched.throw(9, curves=both).state == "normal"
    assert "more power" in watched.throw(curves=both | {"power": curve(move=4)}).reason


def test_a_dead_meter_leaves_the_time_and_a_reversed_one_works():
    dead = Watched().learn(curves={"power": [0.0] * 100})
    assert dead.condition.reason.endswith("time as learnt, and no load is measured")
    negative = Watched().learn(curves={"power": [-each for each in curve()]})
    assert "more power" in negative.throw(curves={"power": [-2 * x for x in curve()]}).reason


def test_muted_throws_count_for_nothing_and_a_standing_warning_returns():
    watched = Watched().learn()
    warning = watched.throw(9, move=1.3)
    muted = watched.order(muted_until=watched.now + 600)
    assert (muted.state, muted.reason) == ("muted", f"muted for another 10 min. {warning.reason}")
    assert watched.throw(59, move=3).state == "muted"
    assert watched.throw(move=3) == warning
    assert watched.news[2:] == ["PM2 is muted for 10 min"]


def test_relearning_forgets_once_and_passes_over_a_throw_from_before():
    watched = Watched().learn()
    watched.throw(9, move=1.3)
    ordered = watched.now
    assert watched.order(relearn_from=ordered) == Watched().condition
    assert watched.throw(turn={"started": ordered - 1}) == Watched().condition
    watched.now -= 3600  # the clock is set back
    watched.learn(move=1.3)
    assert watched.order(relearn_from=ordered).state == "normal"


@pytest.mark.parametrize(
    ("old", "new", "is_kept"),
    [
        ("tmax = 9", "tmax = 8", True),
        ("learn = 5", "learn = 50", True),
        ("registers", "poll = 0.02\ndebounce = 0.03\nregisters", True),
        ("coils = { left = 0, right = 1 }", "coils = { left = 2, right = 3 }", False),
        ("inputs = { left = 0, right = 1 }", "inputs = { left = 1, right = 0 }", False),
        ('"127.0.0.1"', '"127.0.0.2"', False),
        ("power = 0", "power = 0, power_scale = 10", False),
    ],
)
def test_a_machine_is_learnt_anew_only_when_its_wiring_changes(old, new, is_kept):
    watched = Watched().learn()
    warning = watched.throw(9, move=1.3)
    after = watched.restarted(STATION.replace(old, new))
    assert after.condition == (warning if is_kept else Watched().condition)
    assert after.news == ([] if is_kept else ["PM2 is learnt anew, because its wiring has changed"])


def test_the_record_stays_small_and_its_trend_covers_every_throw():
    watched = Watched().learn()
    watched.throw(1000, move=1.1)
    trend = watched.throw(50).directions["right"].trend
    assert (len(trend), sum(each.throws for each in trend)) == (TREND_POINTS, 1050)
    assert (trend[0].load, trend[-1].load) == (pytest.approx(0.1, abs=0.005), 0)
    assert {each.throws for each in trend[-40:]} == {1}
    assert len(msgspec.json.encode(watched.machine.record)) < 8000


SAMPLES = st.lists(st.none() | st.floats(width=32, allow_nan=False, allow_infinity=False))


@given(
    st.lists(
        st.tuples(
            st.floats(0.0001, 2), st.dictionaries(st.sampled_from(["power", *CURRENTS]), SAMPLES)
        )
    )
)
@pytest.mark.slow
def test_any_curves_leave_a_record_that_can_be_stored(throws):
    text = STATION.replace("learn = 5", "learn = 1")
    watched = Watched(text)
    for time, curves in throws:
        watched.throw(time=time, curves=curves)
    assert watched.restarted(text).condition == watched.condition


@pytest.mark.parametrize("scatter", SCATTERS)
@pytest.mark.exhaustive
def test_simulated_machines_give_few_false_alarms_and_their_changes_are_found(scatter):
    result = trial(SCATTERS[scatter], machines=10, throws=400)
    assert result.scatter["mean"] > 0.12
    assert result.false_alarms <= result.throws / 1000
    assert result.found >= 0.75 * result.raised
    assert max(result.ramps) <= 0.3


def test_the_keys_set_the_allowances_and_change_no_checksum():
    text = STATION.replace("learn = 5", "learn = 5, load = 0.5, time = 0.2")
    assert Watched(text).learn().throw(9, time=4.5, move=1.4).state == "normal"
    one, other = parse(text), parse(STATION.replace("wear = { learn = 5 }", ""))
    assert css(one.points["W1"]) == css(other.points["W1"])
    assert csns(one.points["W1"], one) == csns(other.points["W1"], other)


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ("load = 15", "For 15%, write 0.15"),
        ("time = 0", "maintenance.wear.time: must be a share"),
        ("learn = 0", "from 1 to 1000"),
        ("lean = 3", 'Did you mean "learn"'),
    ],
)
def test_a_wrong_key_is_named(keys, complaint):
    with pytest.raises(ConfigError, match=complaint):
        parse(STATION.replace("learn = 5", keys))


def test_a_meter_that_falls_silent_is_not_said_to_be_as_learnt():
    watched = Watched().learn()
    assert "power and time as learnt" in watched.throw(2, curves={}).reason
    silent = "to the right: time as learnt, but no power was measured in the last 3 throws"
    assert watched.throw(curves={"power": [None] * 100}).reason.endswith(silent)
    assert "measured" not in watched.throw().reason


def test_a_turn_that_comes_twice_counts_once_whatever_the_clock_and_the_counter_did():
    def throws(watched, number, started):
        condition = watched.throw(turn={"number": number, "started": started})
        return condition.directions[Side.RIGHT].throws

    watched = Watched()
    assert throws(watched, 7, 5000.0) == 1
    watched = watched.restarted()
    assert throws(watched, 6, 4990.0) == 1
    assert throws(watched, 7, 5000.0) == 1
    assert throws(watched, 8, 1400.0) == 2, "the clock was set back"
    motor = MotorTurn("PM2", 0.0, 4.0, {}, 1)
    earlier = Turn("W1", 7, 5000.0, Side.RIGHT, False, Outcome.ARRIVED, 4.0, (motor,), 0.04, True)
    watched.wear.catch_up([earlier], watched.now)
    assert throws(watched, 1, 1500.0) == 3, "the journal was deleted, with its counters"
