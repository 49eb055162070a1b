# The transforms for Beam YAML. Each one's config is its Python arguments.
- type: python
  config: {}
  transforms:
    CountDistinct: dpsketch_beam.transforms.CountDistinct.FromRows
    RunningDistinct: dpsketch_beam.transforms.RunningDistinct.FromRows
    BuildSketch: dpsketch_beam.transforms.BuildSketch.FromRows
    SketchForReport: dpsketch_beam.transforms.SketchForReport
    WriteEstimates: dpsketch_beam.transforms.WriteEstimates
    WriteSketches: dpsketch_beam.transforms.WriteSketches
