from dataclasses import replace

import pytest

import tieline
from tieline.model.result import Finding
from tieline.service.alarms import conditions_of


@pytest.mark.parametrize("kind", ["failed_source", "rotated_phasors", "area_out_of_step"])
def test_the_bad_data_alarm_gives_a_cause_that_many_meters_share(grid, scan, kind):
    findings = [Finding("bad_meter", "m", "one meter"), Finding(kind, "2", "the cause")]
    result = replace(tieline.estimate(grid, scan, method="central"), bad_data_detected=True, findings=findings)
    [alarm] = conditions_of(result)
    assert (alarm.kind, alarm.message.split("; ")[1]) == ("bad_data", "the cause")
