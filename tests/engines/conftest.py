import pytest

pytest.register_assert_rewrite(
    *(f"tests.engines.{name}" for name in ("batch_job", "example_runs", "stream_job"))
)
