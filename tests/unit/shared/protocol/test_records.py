import pytest

import framefree as ff
from framefree_shared.errors import RecordError
from framefree_shared.protocol import messages as m
from framefree_shared.protocol.keys import new_identities
from tests.support.network import invoke, json_lines
from tests.support.world import record_of, resigned, run, verified


@pytest.fixture(scope="module")
def honest():
    envelopes = []
    return run(envelopes=envelopes, pairs=300), envelopes


def test_a_record_gives_back_the_runs_result(honest):
    result, envelopes = honest
    assert verified(record_of(envelopes)) == [result]
    assert result.signed_by == ["alice", "bob"]


@pytest.mark.slow
def test_a_record_with_one_byte_altered_fails():
    envelopes = []
    run(envelopes=envelopes, pairs=4, max_settings=1)
    record = record_of(envelopes)
    assert len(verified(record)) == 1
    for place in range(0, len(record), 3):
        altered = bytearray(record)
        altered[place] ^= 1 << place % 8
        with pytest.raises(RecordError):
            verified(bytes(altered))


@pytest.mark.slow
def test_dropped_swapped_repeated_or_added_parts_fail(honest):
    _, envelopes = honest
    whole = record_of(envelopes)
    damaged = [whole + b"\n", whole[:-1], record_of([]), record_of(envelopes * 2)]
    for i in range(len(envelopes) - 1):
        damaged.append(record_of(envelopes[: i + 1]))
        damaged.append(record_of(envelopes[:i] + envelopes[i + 1 :]))
        damaged.append(
            record_of([*envelopes[:i], envelopes[i + 1], envelopes[i], *envelopes[i + 2 :]])
        )
    for record in damaged:
        with pytest.raises(RecordError):
            verified(record)


def test_another_networks_keys_do_not_verify_it(honest):
    with pytest.raises(RecordError, match="`trust`"):
        verified(record_of(honest[1]), new_identities(["alice", "bob"])["bob"].trust)


def test_two_signatures_on_a_false_verdict_do_not_verify(monkeypatch):
    envelopes = []
    with monkeypatch.context() as patch:
        patch.setattr("framefree_shared.evidence.criteria.squares.Squares.entangled", True)
        assert run(state="product", envelopes=envelopes, strategy="tree").entangled
    with pytest.raises(RecordError, match=r"says entangled .* counts give inconclusive"):
        verified(record_of(envelopes))


@pytest.mark.parametrize(
    ("kind", "change", "cause"),
    [
        (m.Count, {"windows_ps": ((0, 10**10),)}, "already counted"),
        (m.Count, {"windows_ps": ((0, 10**15),)}, "overlong"),
        (m.Count, {"windows_ps": ()}, "each follower"),
        (m.Settled, {"at_ps": 5}, "unsettled"),
        (m.StartBlock, {"axes": ((0.0, 0.0, 2.0),) * 2}, "length 1"),
        (m.StartBlock, {"axes": ((0.0, 0.0, 1.0),) * 3}, "one axis"),
        (m.StartBlock, {"label": "\x1b[31m"}, "label"),
        (m.Outcomes, {"outcomes": b""}, "wrong size"),
        (m.Pairs, {"picks": ()}, "each follower"),
        (m.StartBlock, {"forecast": bytes(40)}, "forecast"),
        (m.Conclude, {"transcript": b"x"}, "another transcript"),
    ],
)
def test_signed_messages_that_break_the_rules_fail(honest, kind, change, cause):
    def alter(message):
        return message.model_copy(update=change) if isinstance(message, kind) else message

    with pytest.raises(RecordError, match=cause):
        verified(record_of(resigned(honest[1], alter)))


@pytest.mark.parametrize(
    ("terms", "cause"), [({"pairs": 10}, "more pairs"), ({"max_settings": 1}, "more settings")]
)
def test_a_run_may_not_outgrow_its_terms(honest, terms, cause):
    def alter(message):
        if isinstance(message, m.Propose):
            return message.model_copy(update={"terms": message.terms.model_copy(update=terms)})
        return message

    with pytest.raises(RecordError, match=cause):
        verified(record_of(resigned(honest[1], alter)))


@pytest.mark.slow
def test_a_series_shares_one_record_and_an_old_one_is_kept(tmp_path):
    path = tmp_path / "runs.ffr"
    printed = invoke("simulate", "--runs", 3, "--record", path, "--json").stdout
    checked = invoke("verify", path, "--trust", tmp_path / "runs.ffr.keys", "--json")
    assert checked.exit_code == 0
    assert len(json_lines(printed)) == 3
    assert json_lines(checked.stdout) == json_lines(printed)

    before = path.read_bytes()
    assert "--overwrite" in str(invoke("simulate", "--record", path).exception)
    assert invoke("simulate", "--record", path, "--overwrite", "--state", "x").exception
    assert path.read_bytes() == before
    invoke("simulate", "--record", path, "--overwrite", "--state", "product")
    (result,) = ff.verify(path, trust=tmp_path / "runs.ffr.keys")
    assert result.verdict == "inconclusive"
