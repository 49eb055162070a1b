# Daily buyers by country and device, with subtotals, from events.parquet in the working folder.
#
#   python -m apache_beam.yaml.main --yaml_pipeline_file=pipelines/daily_buyers.yaml
providers:
  - include: ../dpsketch_beam/transforms/providers.yaml

options:
  runner: FnApiRunner

pipeline:
  type: chain
  transforms:
    - type: ReadFromParquet
      config:
        path: events.parquet
    - type: CountDistinct
      config:
        id: user
        key: [country, device]
        keys:
          country: ["NO", "SE"] # Without quotes, YAML reads NO as false.
          device: [phone, laptop]
        rollup: true
        where: event=purchase
        time: seen_at
        window: 1d
        start: "2026-03-01"
        end: "2026-03-03"
        protect: id
        epsilon: 1.0
        delta: 1.0e-6
    - type: WriteToParquet
      config:
        path: daily-buyers
