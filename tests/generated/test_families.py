import pytest

from tests.generated.harness import FAMILIES, attempt, tally

pytestmark = pytest.mark.optimised


@pytest.mark.slow
@pytest.mark.parametrize(
    "count", [2, pytest.param(20, marks=pytest.mark.extended)], ids=["few", "many"]
)
@pytest.mark.parametrize("name", FAMILIES)
def test_answers_are_right_or_announced(name, count):
    counts, notes = tally(name, range(count))
    assert counts["wrong"] == counts["advice failed"] == 0, notes
    assert counts["announced"] <= 0.2 * count, notes


@pytest.mark.quick
def test_the_harness_can_fail():
    outcomes = [attempt(lambda x=x: x)[0] for x in (0.5, 1.5, float("nan"))]
    assert outcomes == ["right", "wrong", "wrong"]
