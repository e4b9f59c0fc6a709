from click.testing import CliRunner

from experiments.bisewski_cycles import climate_stand_in


def test_the_quick_mode_agrees_with_monte_carlo():
    result = CliRunner().invoke(climate_stand_in.main, ["--quick"], catch_exceptions=False)
    names, _, cells = (line.split("|") for line in result.stdout.splitlines())
    assert abs(float(cells[names.index(" Gap, in standard errors ")])) < 4
