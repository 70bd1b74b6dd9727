from tests.traceability import PAGE, marked_tests, page


def test_the_requirements_page_is_current():
    assert PAGE.read_text() == page(), "run `make requirements`"


def test_every_ruling_and_safety_rule_has_a_test():
    wanted = {f"R{i}" for i in range(1, 17)} | {f"S{i}" for i in range(1, 7)}
    assert wanted - marked_tests().keys() == set()
