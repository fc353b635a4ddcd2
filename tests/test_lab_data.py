"""Other laboratories' counts, with sums that were computed apart from framefree."""

import pytest

import framefree_api as ff
from tests.network import framefree, json_lines


@pytest.mark.parametrize(
    ("file", "options", "total", "verdict"),
    [
        ("kwiat/bell_psi.csv", {}, 2.1589, "entangled"),
        ("kwiat/bell_psi_data.txt", {}, 2.1589, "entangled"),
        ("gil/counts.csv", {}, 2.9813, "entangled"),
        ("ecmbi/psi_minus_20mW.csv", {"counts": "TT"}, 2.9413, "entangled"),
        ("lahoz-chsh/phi_plus_table11.csv", {}, 1.6931, "entangled"),
        ("ions/a1.csv", {}, 2.4752, "entangled"),
        ("ions/b1.csv", {}, 2.8173, "entangled"),
        ("ions/c1.csv", {}, 1.1296, "inconclusive"),
    ],
)
def test_published_tables(lab_data, file, options, total, verdict):
    result = ff.analyze(lab_data / file, criterion="squares", **options)
    assert result.sum_of_squares == pytest.approx(total, abs=5e-5)
    assert result.verdict == verdict
    assert any("whole numbers" in warning for warning in result.warnings) == ("gil" in file)


def test_measured_product_states_fool_the_bare_rule_but_not_the_evidence(lab_data):
    results = [ff.analyze(path) for path in (lab_data / "olomouc-product").glob("*.csv")]
    assert len(results) == 18
    assert not any(result.entangled for result in results)
    assert sum(result.sum_of_squares > 1 for result in results) == 6


@pytest.mark.parametrize("file", ["james-2001/counts.csv", "kwiat/pythoneval_video.txt"])
def test_sixteen_projections_are_too_few_for_squares(lab_data, file):
    result = ff.analyze(lab_data / file, criterion="squares")
    assert [step.setting for step in result.steps] == ["zz"]
    assert not result.entangled
    assert "incomplete" in result.reason


def test_singles_and_coincidences_with_opaque_names_are_not_guessed(lab_data):
    with pytest.raises(ff.InputError, match=r"d1, d9 or TT.*--counts"):
        ff.analyze(lab_data / "ecmbi/psi_minus_20mW.csv")


@pytest.mark.parametrize(
    ("file", "status"),
    [
        ("kwiat/bell_psi.csv", 0),
        ("olomouc-product/04.csv", 1),
        ("lahoz-chsh/phi_plus_table11.csv", 0),
    ],
)
def test_replay_through_live_agents(lab_data, file, status):
    done = framefree("demo", "--replay", lab_data / file, "--json")
    (result,) = json_lines(done.stdout)
    assert (done.returncode, result["verdict"]) == (status, ["entangled", "inconclusive"][status])
    assert (result["light"], result["tolerance_deg"]) == ("replayed", 1.0)
