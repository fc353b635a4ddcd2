from tests.support.network import framefree, json_lines


def test_paper_finds_the_known_slips_and_draws_its_figures(tmp_path):
    done = framefree("paper", "--runs", 8, "--out", tmp_path, "--json")
    assert done.returncode == 0
    claims = {claim["what"]: claim for claim in json_lines(done.stdout)}
    for what, obtained in (("HH + VV: sum", "1.861"), ("W: error of the sum", "0.053")):
        assert (claims[what]["obtained"], claims[what]["agrees"]) == (obtained, False)
    paths = [claim for what, claim in claims.items() if "path" in what]
    assert [claim["agrees"] for claim in paths] == [True] * 8
    assert claims["Werner: detected above, random frames"]["obtained"] == "0.577"
    assert claims["pure states detected in nine steps"]["agrees"]
    assert [path.read_bytes()[1:4] for path in tmp_path.iterdir()] == [b"PNG"] * 5
