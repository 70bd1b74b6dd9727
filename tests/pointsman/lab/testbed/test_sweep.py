"""No pair of faults, nor some triples, break a safety rule at a motor that starts or runs."""

import pytest

from tests import sweep
from tests.planting import plant
from tests.pointsman.lab.verify import node_faults

CASES = [each for each in sweep.cases(0, 1, 60, 120) if not sweep.is_beyond_the_limits(each)]

# A signal would raise in a simulated thread, and that crash would pass for a fault.
pytestmark = pytest.mark.timeout(400, method="thread")


def arguments_of(command):
    return command.strip().removeprefix("python -m tests.sweep").split()


@pytest.mark.exhaustive
def test_faults_that_meet_at_a_running_motor_violate_no_rule():
    failures = list(sweep.failures(CASES))
    assert not failures, "\n".join(failures)


@pytest.mark.exhaustive
def test_a_module_may_come_back_between_any_two_requests():
    failures = list(sweep.failures(sweep.lengths(["silent"])))
    assert not failures, "\n".join(failures)


@pytest.mark.exhaustive
def test_a_planted_fault_is_caught_and_the_printed_command_repeats_it(monkeypatch, capsys):
    mistakes = plant(monkeypatch, node_faults.only_a_crashed_owner_is_replaced)
    hangs = (each for each in CASES if each.values_of("owner-hangs"))
    verdict, command = next(sweep.failures(hangs)).splitlines()
    assert sweep.main(arguments_of(command)) == 1
    assert verdict in capsys.readouterr().out
    assert not mistakes


@pytest.mark.exhaustive
def test_a_fault_that_is_planted_in_the_start_of_a_motor_is_caught(monkeypatch):
    mistakes = plant(monkeypatch, node_faults.unanswered_on_outlives_its_permit)
    starts = (each for each in CASES if each.values_of(sweep.THROW))
    assert any("still runs" in failure for failure in sweep.failures(starts))
    assert not mistakes


@pytest.mark.meets("S3", "S4")
@pytest.mark.parametrize(
    "case",
    [
        # The module is back just before the node would leave it to its watchdog.
        "split-register-any-1 no-replies-230 60 killed-10",
        "rtu-register-any-1 no-replies-230 60 slow-40 5 killed-10",
        # Its first reply is late, and must not be taken for a refusal of the "off".
        "rtu-register-none-1 slow-150 25 apply-data 240 silent-450",
        # It is back and refuses the "off", so further tries would only feed its watchdog.
        "tcp-register-any-2 busy-1500 110 no-replies-230",
        "split-coils-any-1 no-replies-375 187 busy-1500 79 slow-40",
        "rtu-register-any-2 refuses-1500 25 no-replies-230",
        "tcp-coils-any-2 busy-1500 190 owner-hangs 60 no-replies-230",
        "rtu-coils-any-1 slow-70 25 refuses-1500 110 owner-crashes",
        # Its refusal comes during the silence, and must not put the last try off.
        "rtu-register-any-2 owner-hangs 25 busy-1500 60 slow-95",
        # It is back between two last tries, and the second feeds its watchdog.
        "rtu-coils-any-2 silent-388",
        "tcp-coils-any-2 silent-386",
        "tcp-coils-any-2 silent-399 180 slow-20",
        # An output comes on at a module whose replies all take longer than a lease.
        "rtu-coils-fed-2 slow-260 400 restart-on-300",
        "rtu-register-fed-2 owner-crashes 190 restart-on-300 190 slow-260",
        "units-coils-fed-2 slow-260 400 restart-on-300",
        "units-coils-none-2 slow-260 900 restart-on-300",
        "rtu-coils-none-2 slow-700 1500 restart-on-300",
        # The owner that crashes is the new node's, and the motor still runs under the old one's.
        "units-coils-none-2 restart-on-300 190 apply-move 190 owner-crashes",
    ],
)
def test_a_motor_is_switched_off_in_time(case):
    assert list(sweep.failures([sweep.Case.parse(case)])) == []


@pytest.mark.meets("S3")
def test_a_refused_off_costs_no_other_its_last_try_where_there_is_no_watchdog():
    lines = []
    case = sweep.Case.parse("rtu-coils-none-2 slow-92 219 refuses-400")
    assert sweep.Trial(case, lines.append).run() is None
    [stop] = [each for each in lines if each.endswith("FIELD W2/PM1: motor off")]
    assert float(stop.split()[0]) < 1000  # virtual milliseconds: the silence ends after 1,700


def test_the_command_of_each_case_names_that_case():
    for case in sweep.cases(0, 1, 200, 200):
        _, *words = arguments_of(case._replace(checks_recovery=False).command)
        assert sweep.Case.parse(" ".join(words), checks_recovery=case.checks_recovery) == case


def test_a_trace_shows_the_faults_the_requests_and_the_recovery(capsys):
    assert sweep.main(["trace", "tcp-coils-fed-1", "slow-15", "5", "killed-10", "--recover"]) == 0
    trace = capsys.readouterr().out
    for text in ("FAULT killed-10", "unit 1: 05", "FALLBACK_MODE", "W1: position left"):
        assert text in trace
