"""The TOML and YAML files that `init` writes."""

import json
import tomllib

import yaml

from framefree_broker.pki.bundles import Bundle, install
from framefree_node.provisioning import apply, open_authority
from framefree_shared.config.links import Link, links_in, links_text
from framefree_shared.config.node import FollowerConfig, read_config
from tests.support.network import Network, edit

AWKWARD = 'a "b" \\n # [c] = é 👩'


def test_a_users_text_stays_text(tmp_path):
    net = Network(tmp_path / "net", "--username", AWKWARD)
    assert read_config(net / "bob", FollowerConfig).broker.username == AWKWARD
    links = [Link(name=AWKWARD, parties=["true", "nan"])]
    assert links_in(links_text(links)) == links


def test_compose_reads_every_name_as_text(tmp_path):
    sites = """
        [site]
        no = { profile = "null" }
        y = { broker = { host = "1e3", port = 1 } }
        [[link]]
        parties = ["no", "y"]
    """
    broker = 'broker = { host = "hub", port = 1 }'
    net = Network(tmp_path / "net", sites=broker + sites, inside=lambda name: [])
    text = (net / "docker-compose.yml").read_text()
    assert yaml.safe_load(text)["services"]["no"]["profiles"] == ["null"]
    assert "'y':" in text  # PyYAML would read these two as text anyway, but not every Compose
    assert "'1e3'" in text


def test_a_real_controller_may_be_moved_once_its_comment_is_taken_away(tmp_path):
    sites = "".join(f'[site.{name}]\nbench = "hardware"\n' for name in "ab")
    net = Network(tmp_path / "net", sites=sites + '[[link]]\nparties = ["a", "b"]')
    assert read_config(net / "b", FollowerConfig).policy.alignment_by == []
    head, offer = (net / "b/node.toml").read_text().split("may move this site's controller.")
    (net / "b/node.toml").write_text(head + offer.replace("# ", ""))
    assert read_config(net / "b", FollowerConfig).policy.alignment_by == ["a"]


def test_a_bundle_whose_toml_is_laid_out_otherwise_is_the_same_bundle(tmp_path):
    net = Network(tmp_path / "net")
    path = net / "authority/bundles/bob.bundle"
    edit(path, json.dumps('[\n    "alice",\n    "bob",\n]')[1:-1], r"[\"alice\", \"bob\"]")
    earlier = Bundle.read(path)
    assert tomllib.loads(earlier.files["links.toml"])["link"][0]["parties"] == ["alice", "bob"]
    changes = apply(open_authority(net.root))
    assert (changes.bundles, changes.has_new_routes) == ([], False)
    install(net / "bob", earlier)
    assert not (net / "bob/links.toml").exists()
