"""The course of each scenario under given controls, from `simulate`."""

from dataclasses import replace

from malariajax.results import findings
from malariajax.results.kinds import solution

KIND = replace(
    solution.KIND, findings=lambda good: findings.of_plans(good, "the plan"), optimises=False
)
