import os
import shutil

import numpy as np
import pytest

import framefree as ff
from framefree_shared.config.node import FollowerConfig, SourceConfig, read_config
from tests.support import oracle
from tests.support.network import Network, edit, invoke


@pytest.fixture
def net(tmp_path):
    return Network(tmp_path / "net")


def test_no_folder_holds_anothers_private_key(net):
    keys = [
        path for path in net.root.rglob("*") if path.is_file() and b"PRIVATE" in path.read_bytes()
    ]
    assert {path.relative_to(net.root).as_posix() for path in keys} == {
        *(f"{node}/{key}.key" for node in ("alice", "bob", "source") for key in ("signing", "tls")),
        *("broker/tls.key", "authority/ca.key"),
    }
    assert len({path.read_bytes() for path in keys}) == len(keys)
    assert os.name == "nt" or {path.stat().st_mode & 0o077 for path in keys} == {0}


def test_init_never_replaces_keys(net):
    before = (net / "alice/signing.key").read_bytes()
    assert "exists" in str(invoke("init", net.root).exception)
    assert (net / "alice/signing.key").read_bytes() == before


@pytest.mark.parametrize(
    "options",
    [
        ("--host", 'x"\nport = 1'),
        ("--host", "mqtt://lab"),
        ("--host", "0.0.0.0"),
        ("--port", 0),
        ("--state", "belle"),
    ],
)
def test_init_refuses_bad_options_before_writing(tmp_path, options):
    error = invoke("init", tmp_path / "net", *options).exception
    assert isinstance(error, ff.InputError)
    assert options[0] in str(error)
    assert not (tmp_path / "net").exists()


def test_a_state_file_travels_with_the_sources_folder(tmp_path):
    np.save(tmp_path / "mine.npy", oracle.PHI_PLUS)
    net = Network(tmp_path / "net", "--state", tmp_path / "mine.npy")
    name = read_config(net / "source", SourceConfig).light.state
    assert np.array_equal(np.load(net / "source" / name), oracle.PHI_PLUS)


@pytest.mark.parametrize(
    ("old", "new", "told"),
    [
        ("timeout_s", "timout_s", "timout_s is not a known key: did you mean timeout_s"),
        ("frames =", "frame =", "bench.frame is not a known key: did you mean frames"),
        ("[bench]", "[policy]\nmax_alpha = 0.1\n[bench]", "policy is not a known key"),
        ("timeout_s = 30", 'timeout_s = "20"', "timeout_s is '20', but"),
        ("timeout_s = 30", "timeout_s = nan", "timeout_s is nan"),
        ("port =", "# port =", "broker.port is missing"),
        ("[broker]", "[broker", "not valid TOML.*line 14"),
        ("format = 1", "format = 2", "Upgrade"),
        ('name = "alice"', 'name = "a/#"', "name is 'a/#'"),
        ('name = "alice"', 'name = "bob"', "parties does not fit"),
        ('role = "leader"', 'role = "source"', "framefree source"),
        ('source = "source"', 'source = "sun"', "sun.pub: it is missing"),
    ],
)
def test_a_bad_configuration_names_the_key(net, old, new, told):
    edit(net / "alice/node.toml", old, new)
    with pytest.raises(ff.InputError, match=told):
        ff.lead(net / "alice")


def test_plain_mqtt_is_refused_beyond_loopback(tmp_path):
    net = Network(tmp_path / "net", "--host", "lab.example")
    edit(net / "bob/node.toml", "tls = true", "tls = false")
    with pytest.raises(ff.InputError, match="only for a broker on loopback"):
        read_config(net / "bob", FollowerConfig)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_configuration_saved_on_windows_reads_the_same(net, encoding):
    path = net / "bob/node.toml"
    before = read_config(net / "bob", FollowerConfig)
    path.write_text(f"# café\n{path.read_text()}", encoding=encoding, newline="\r\n")
    assert read_config(net / "bob", FollowerConfig) == before


@pytest.mark.parametrize(
    ("files", "told"),
    [
        (["signing.key"], "signing key is foreign"),
        (["tls.crt", "tls.key"], "certificate is foreign"),
        (["tls.key"], "not that of the certificate"),
    ],
)
def test_foreign_credentials_are_found_before_connecting(net, tmp_path, files, told):
    other = Network(tmp_path / "other")
    for file in files:
        shutil.copy(other / "alice" / file, net / "alice")
    with pytest.raises(ff.InputError, match=told):
        ff.lead(net / "alice")


@pytest.mark.parametrize("file", ["tls.crt", "tls.key", "ca.crt", "signing.key", "trust/bob.pub"])
def test_a_damaged_or_missing_credential_is_named(net, file):
    (net / "alice" / file).write_text("junk")
    with pytest.raises(ff.InputError, match=f"{file[-7:]}: it is not a readable"):
        ff.lead(net / "alice")
    (net / "alice" / file).unlink()
    with pytest.raises(ff.InputError, match=f"{file[-7:]}: .* missing"):
        ff.lead(net / "alice")
