import gc

from jaxepi.core.errors import NumericalError
from jaxepi.core.memory import remembered
from jaxepi.core.together import by_kind, in_batches, surviving


def test_a_failure_loses_only_itself():
    def doubled(numbers):
        if bad := [number for number in numbers if number % 7 == 3]:
            raise NumericalError(f"{bad[0]} is bad.")
        return [2 * number for number in numbers]

    assert surviving(doubled, range(12)) == [f"{x} is bad." if x in (3, 10) else 2 * x for x in range(12)]


def test_kinds_go_together_and_come_back_in_order():
    found = by_kind(lambda words: [(word, len(words)) for word in words], ["a", "bb", "c", "d", "ee"], len)
    assert found == [("a", 3), ("bb", 2), ("c", 3), ("d", 3), ("ee", 2)]
    assert in_batches(range(7), 3) == [[0, 1], [2, 3], [4, 5, 6]]


def test_what_is_remembered_dies_with_its_owner():
    class Owner:
        def __init__(self, value):
            self.value = value

    doubled = remembered(lambda owner: [2 * owner.value])
    # A new object often takes the address of one that has gone.
    assert [doubled(Owner(value)) for value in range(20)] == [[2 * value] for value in range(20)]
    kept = Owner(1)
    first = doubled(kept)
    gc.collect()
    assert doubled(kept) is first
