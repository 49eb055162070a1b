"""Installs and starts real engines for tests and demos: Prism, Flink, Spark and Kafka.

Run whatever uses them as `python -m engines run COMMAND...`; see `engines.network` for why.
"""
