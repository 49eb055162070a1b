"""What an earlier release left in a stream's checkpoints means the same today."""

import json

import pytest

import dpsketch_beam as dps
from dpsketch_beam.release.gate import Gate
from dpsketch_beam.release.groups import NO_KEY
from dpsketch_beam.tables.part_bytes import decode_part
from dpsketch_beam.tables.sampling import Admissions, IdRows
from dpsketch_beam.tables.tally import Tally
from dpsketch_beam.transforms.steps.blocks import Block
from dpsketch_beam.wire import state_pb2
from dpsketch_beam.wire.state import read_state
from tests.fixtures.v2.stream_state import BOUNDED, GROUP, PATH, RUNNING, id_part, sketch
from tests.plans import plan_for

SAVED = json.loads(PATH.read_text())


def saved(name):
    return bytes.fromhex(SAVED[name])


def test_saved_ids_are_the_ids_that_come_now():
    old = decode_part(saved("ids"), BOUNDED.digest())
    assert len(IdRows.of([old, id_part(["bob", "cy"], 0)]).rows) == 3


def test_saved_sketches_keep_their_groups():
    part = decode_part(saved("sketches"), BOUNDED.digest())
    assert (part.groups.groups(), part.sketches) == ([GROUP], {0: sketch()})


@pytest.mark.parametrize(("second", "kept"), [(0, 2), (1, 1)])
def test_a_saved_id_keeps_its_window_and_gets_no_other(second, kept):
    admissions = Admissions(BOUNDED.bounds, [saved("admitted")], BOUNDED.digest())
    is_kept, _ = admissions.admit(IdRows.of([id_part(["bob", "cy"], second)]), Tally())
    assert is_kept.sum() == kept


def test_a_saved_total_goes_on_with_its_own_noise():
    message = read_state(state_pb2.RunningTotal(), saved("running"), RUNNING.digest())
    total = Gate(RUNNING).running_total(NO_KEY, message.noise)
    assert total.draw_next(200).value == pytest.approx(SAVED["next total"])
    assert dps.from_bytes(message.so_far) == sketch()


def test_a_saved_release_is_the_same_value():
    block = Block.decode(saved("release"))
    ((group, estimate),) = block.entries
    assert (group, estimate.value, block.until) == (GROUP, SAVED["released"], 1000)


def test_other_settings_or_a_newer_version_are_refused():
    with pytest.raises(dps.PrivacyError, match="Resume with the same settings"):
        decode_part(saved("ids"), plan_for(1.0, keys=2, windows=4).digest())
    with pytest.raises(dps.FormatError, match="version 2"):
        decode_part(state_pb2.Part(version=2).SerializeToString(), b"")
