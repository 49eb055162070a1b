"""Beam's rules for a CombineFn, for every family."""

import apache_beam as beam
import pytest

import dpsketch_beam as dps
from dpsketch_beam import transforms
from dpsketch_beam.transforms.combiners import combine_fn_for
from tests.beam_runs import values
from tests.sketches.families import FAMILIES, empty, holding

NAMED = {
    dps.KorSketch: transforms.KorCombineFn,
    dps.LinearKorSketch: transforms.LinearKorCombineFn,
    dps.HllSketch: transforms.HllCombineFn,
    dps.KmvSketch: transforms.KmvCombineFn,
    dps.SjltSketch: transforms.SjltCombineFn,
}


@pytest.fixture(params=FAMILIES)
def template(request):
    return empty(request.param)


def combine_fn(template):
    return NAMED.get(type(template), combine_fn_for)(template)


def inputs(template, ids):
    return [(each, 1.0) for each in ids] if isinstance(template, dps.SjltSketch) else list(ids)


def accumulated(fn, template, ids):
    return fn.add_inputs(fn.create_accumulator(), inputs(template, ids))


def test_only_the_first_accumulator_changes_and_the_output_is_apart(template):
    fn = combine_fn(template)
    first, second = accumulated(fn, template, range(5)), accumulated(fn, template, range(5, 900))
    merged = fn.merge_accumulators(iter([first, fn.create_accumulator(), second]))
    output = fn.extract_output(fn.compact(merged))
    fn.add_inputs(merged, inputs(template, range(900, 1800)))
    assert output == holding(template, range(900))
    assert second == holding(template, range(5, 900))
    assert fn.create_accumulator() == fn.merge_accumulators([]) == template


def test_an_accumulator_takes_more_input_after_the_protobuf_coder(template):
    fn = combine_fn(template)
    coder, accumulator = fn.get_accumulator_coder(), accumulated(fn, template, range(50))
    assert coder.encode(accumulator) == accumulator.to_bytes()
    resumed = fn.add_inputs(
        coder.decode(coder.encode(accumulator)), inputs(template, range(50, 99))
    )
    assert resumed == holding(template, range(99))


def test_lifted_unlifted_and_fanned_out_all_agree(template):
    def build(pipeline):
        pairs = pipeline | beam.Create([("k", each) for each in inputs(template, range(700))])
        fn = combine_fn(template)
        return (
            pairs | "Lifted" >> beam.CombinePerKey(fn),
            pairs | beam.GroupByKey() | "Unlifted" >> beam.CombineValues(fn),
            pairs | "Fanned" >> beam.CombinePerKey(fn).with_hot_key_fanout(5),
        ) | beam.Flatten()

    assert values(build) == [("k", holding(template, range(700)))] * 3


def test_a_template_must_be_empty_and_of_the_family(template):
    with pytest.raises(dps.DpSketchError, match="holds data"):
        combine_fn(holding(template, range(200)))
    other = transforms.HllCombineFn if type(template) is dps.KorSketch else transforms.KorCombineFn
    with pytest.raises(dps.DpSketchError, match="must be an empty"):
        other(template)
