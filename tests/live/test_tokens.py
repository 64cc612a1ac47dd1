"""The bridge takes new tokens while it runs."""

import logging

import pytest

from streams.live.settings import read_settings
from streams.live.tokens import CommunityTokens
from tests.live.site import TOKENS, reading

OLD, NEW = "old-token-0123456789", "new-token-0123456789-0123456789"
ASH = '[[http.communities]]\nid = "ash"\ntoken_file = "ash.token"\n'


@pytest.fixture
def tokens(tmp_path, caplog):
    caplog.set_level(logging.INFO)
    (tmp_path / "bridge.toml").write_text(ASH)
    (tmp_path / "ash.token").write_text(OLD)
    return CommunityTokens(read_settings(tmp_path / "bridge.toml").http)


def test_half_a_token_never_counts(tokens, tmp_path, caplog):
    for written, valid in ((NEW[:20], OLD), (NEW, OLD), (NEW, NEW), (NEW, NEW)):
        (tmp_path / "ash.token").write_text(written)
        tokens.read_again()
        assert [token for token in (OLD, NEW[:20], NEW) if tokens.allow("ash", token)] == [valid]
    assert caplog.messages == ["the tokens are read again; changed: ash"]


@pytest.mark.parametrize(
    ("file", "text", "cause"),
    [
        ("ash.token", "", "token_file: the file must hold"),
        ("ash.token", NEW[:9], "its token needs 16"),
        ("bridge.toml", "", "the file is empty"),
        ("bridge.toml", ASH[:-5], "not valid TOML"),
        ("bridge.toml", f'{ASH}token = "{NEW}"', "is no known key"),
        ("bridge.toml", "kafka_timeout_seconds = 5", "http: is missing"),
    ],
)
def test_a_bad_file_keeps_the_old_tokens_and_is_named_once(
    tokens, tmp_path, caplog, file, text, cause
):
    good = (tmp_path / file).read_text()
    for content in (text, text, text, good, good):
        (tmp_path / file).write_text(content)
        tokens.read_again()
        assert tokens.allow("ash", OLD)
    warning, mended = caplog.messages
    assert warning.startswith("the old tokens stay in force: ") and cause in warning
    assert mended.endswith("changed: none") and NEW[:9] not in warning


def test_a_running_bridge_adds_replaces_and_removes_tokens(site):
    def status(community, token):
        return site.post(reading("a", 0, 1), f"{community}/readings", token).status_code

    site.start_bridge()
    assert status("ash", OLD) == 401
    (file := site.path.with_name("ash.token")).write_text(OLD)
    oak = '[[http.communities]]\nid = "oak"\ntoken_env = "OAK"\n'
    site.path.write_text(site.path.read_text().replace(oak, ASH))
    site.wait_for_log("changed: ash, oak (removed)")
    assert (status("ash", OLD), status("oak", TOKENS["oak"])) == (202, 401)
    file.write_text(NEW)
    site.wait_for_log("changed: ash\n")
    assert (status("ash", OLD), status("ash", NEW), status("elm", TOKENS["elm"])) == (401, 202, 202)
    assert len(site.kafka.records("readings")) == 3
    assert OLD not in site.bridge.log and NEW not in site.bridge.log
