from random import Random

from engine.counters import Counters
from engine.datapath.log_format import encode_operation
from engine.datapath.operation_queue import OperationQueue
from engine.datapath.sequencer import Sequencer
from tests.engine.datapath.test_log_format import OPERATIONS


def test_it_holds_what_a_list_would_however_it_wraps():
    random, queue, model = Random(1), OperationQueue(bytearray(30_011)), {}
    sequencer, overflows = Sequencer(0, queue, Counters()), 0
    for sequence in range(1, 3000):
        model[sequence] = encode_operation(sequence, random.choice(OPERATIONS))
        sequencer.add(model[sequence])
        assert sequencer.is_skipping == (sum(map(len, model.values())) > queue.size_bytes)
        if sequencer.is_skipping:
            assert sequencer.last_skipped == sequence
            model, sequencer.is_skipping, overflows = {}, False, overflows + 1
        elif random.random() < 0.15:
            through = sequence - random.randrange(5)
            queue.drop_through(through)
            model = {number: encoded for number, encoded in model.items() if number > through}
        assert queue.contents() == b"".join(model.values())
        after = max(sequence - 2, min(model, default=sequence + 1) - 1)
        assert list(queue.each_after(after)) == [model[number] for number in model if number > after]
    assert overflows
