import re

from typer.testing import CliRunner

from skyledger.cli.commands.demo import app


def test_the_demo_does_well_and_says_so(tmp_path):
    said = CliRunner().invoke(app, ["--out", str(tmp_path)], catch_exceptions=False).stdout

    def figures(pattern):
        return [float(text) for text in re.search(pattern, said).groups()]

    correct_pct, wrong = figures(r"([\d.]+)% of .* correct; (\d+) wrong")
    found, findable, false = figures(r"(\d+) of (\d+) found; (\d+) false")
    inside, orbits = figures(r"(\d+) of (\d+) inside")
    assert correct_pct > 98
    assert wrong <= 5
    assert found >= 0.85 * findable > 20
    assert false == 0
    assert inside > 0.93 * orbits > 230
    assert (tmp_path / "orbits.jsonl").is_file()
