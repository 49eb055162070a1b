"""A bucket charges for each request and answers it slowly, so a night must need few."""

import collections

from tests.reports.shop import day


def test_a_night_in_a_bucket_takes_no_more_requests_as_the_report_ages(shop, s3_bucket, faulty_s3):
    shop.edit('"out"', f'"{s3_bucket.url}/out"')
    shop.edit("end = 2025-01-11", 'renew = "12mo"')
    for at in range(5, 17):
        shop.write_day(at, [(at, "NO", "web", at)])
    counts = []
    for at in (4, 16):
        shop.night(at - 1)
        faulty_s3.requests.clear()
        assert f"through {day(at)}" in shop.night(at).out
        counts.append(collections.Counter(method for method, _ in faulty_s3.requests))
    early, late = (each.total() for each in counts)
    # The seen cells are in a few files, whose number varies from night to night.
    assert late <= min(early + 8, 60), counts
